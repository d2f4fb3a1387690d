-- The rows of every snapshot, in the layout of arm_moments. Those with a `piece` have yet to be pooled, and one that
-- `is_period` counts towards every later snapshot too. GrowthBook, which alone names a first arm, has phases instead.
with dated as (
    select * from analysed_moments
    union all by name
    select * from analysed_snapshots
),

phased as (
    select
        source,
        experiment
    from experiment_facts
    where fact = 'first_arm'
)

select dated.*
from dated
anti join phased on dated.source = phased.source and dated.experiment = phased.experiment
where isfinite(dated.snapshot)
