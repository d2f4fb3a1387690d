-- The rows of trial_arms that no exclusion touches.
with touched as (
    select distinct
        exclusions.experiment,
        exclusions.arm,
        terms.term
    from exclusions
    inner join terms on coalesce(exclusions.metric, terms.metric) = terms.metric
)

select trial_arms.*
from trial_arms
anti join touched as firsts
    on trial_arms.experiment = firsts.experiment and trial_arms.arm = firsts.arm and trial_arms.metric = firsts.term
anti join touched as seconds
    on
        trial_arms.experiment = seconds.experiment and trial_arms.arm = seconds.arm
        and trial_arms.other_metric = seconds.term
