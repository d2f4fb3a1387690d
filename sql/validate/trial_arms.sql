-- One row per trial, side and pair of terms, at the trial's latest snapshot. The side is control or
-- treatment, or effect where a source gives nothing more. Repeats are merged, and flagged if they differ.
-- `some_arms` has the usable arms of some whole experiments.
with moments as (
    select
        analysed_moments.* replace (arms.arm as arm),
        arms.is_control
    from analysed_moments
    inner join some_arms as arms
        on analysed_moments.experiment = arms.experiment and lower(analysed_moments.arm) = arms.arm_key
),

sided as (
    select * replace (coalesce(side, 'treatment') as side)
    from moments
    where side is not null or not is_control
    union all by name
    select moments.* replace (treatments.arm as arm, 'control' as side)
    from moments
    inner join some_arms as treatments on moments.experiment = treatments.experiment and not treatments.is_control
    where moments.side is null and moments.is_control
    union all by name
    select
        analysed_effects.* exclude (analysed_effects.effect) replace (arms.arm as arm),
        analysed_effects.effect as mean,
        'effect' as side
    from analysed_effects
    inner join some_arms as arms
        on analysed_effects.experiment = arms.experiment and lower(analysed_effects.arm) = arms.arm_key
),

wanted as (
    select *
    from sided
    where metric in (select terms.term from terms) and other_metric in (select terms.term from terms)
),

latest as (
    select
        experiment,
        arm,
        snapshot
    from wanted
    where snapshot is not null and metric = other_metric
    group by experiment, arm, snapshot
    -- A treatment that stopped early is compared with the control as it then stood.
    qualify row_number() over (partition by experiment, arm order by count(distinct side) desc, snapshot desc) = 1
)

select
    wanted.experiment,
    wanted.arm,
    wanted.side,
    wanted.metric,
    wanted.other_metric,
    min(wanted.n) as n,
    min(wanted.mean) as mean,
    min(wanted.covariance) as covariance,
    max(wanted.concentration) as concentration,
    differs(min(wanted.n), max(wanted.n))
    or differs(min(wanted.mean), max(wanted.mean))
    or differs(min(wanted.covariance), max(wanted.covariance)) as conflicts,
    min(wanted.fault) as fault,
    arg_min(wanted.detail, (wanted.fault, wanted.detail)) as detail,
    min(wanted.file) as file,
    max(wanted.file) as other_file
from wanted
left join latest on wanted.experiment = latest.experiment and wanted.arm = latest.arm
where wanted.snapshot is null or wanted.snapshot = latest.snapshot
group by wanted.experiment, wanted.arm, wanted.side, wanted.metric, wanted.other_metric
