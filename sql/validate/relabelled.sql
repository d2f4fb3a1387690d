-- The rows of `results` that are an arm's, under that arm's name.
-- In unit rows, which `sources` give, two labels of one arm hold different units: each is a `piece` to be pooled.
select
    results.* replace (
        coalesce(changes.arm, results.arm) as arm,
        if((results.file is null or results.source in {{ sources }}) and renamed.is_renamed, results.arm, null) as piece
    )
from {{ results }} as results
left join {{ changes }} as changes on results.experiment = changes.experiment and lower(results.arm) = changes.arm_key
left join (
    select
        experiment,
        count(arm) > 0 as is_renamed
    from {{ changes }}
    group by experiment
) as renamed on results.experiment = renamed.experiment
where changes.arm is not null or changes.reason is null
