-- The rows of arm_moments and arm_snapshots that have a snapshot, and pair a term with itself.
-- An experiment's phases are no snapshots.
select dated.*
from (
    select * from arm_moments
    union all
    select * from arm_snapshots
) as dated
where
    dated.metric = dated.other_metric and isfinite(dated.snapshot)
    and dated.experiment not in (
        select experiment_facts.experiment from experiment_facts
        where experiment_facts.fact = 'has_phases'
    )
