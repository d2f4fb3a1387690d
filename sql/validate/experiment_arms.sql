-- One row per arm. Arms that differ only in case are one, under one spelling. `is_control` is null for
-- an arm that came as part of a trial; otherwise the experiment's own control overrules its source's labels.
with seen as (
    select distinct
        source,
        experiment,
        arm,
        side is null as is_unpaired
    from arm_moments
    where metric = other_metric and metric in (select terms.term from terms)
    union all
    select distinct
        source,
        experiment,
        arm,
        false as is_unpaired
    from given_effects
    where metric = other_metric and metric in (select terms.term from terms)
),

named_controls as (
    select
        experiment,
        list(lower(value)) as labels
    from experiment_facts
    where fact = 'control' and value is not null
    group by experiment
)

select
    seen.experiment,
    lower(seen.arm) as arm_key,
    min(seen.arm) as arm,
    bool_or(
        list_contains(coalesce(named_controls.labels, control_labels.labels), lower(seen.arm))
    ) filter (where seen.is_unpaired) as is_control
from seen
inner join control_labels on seen.source = control_labels.source
left join named_controls on seen.experiment = named_controls.experiment
group by seen.experiment, lower(seen.arm)
