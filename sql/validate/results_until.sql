-- The rows of `results` from before each experiment's cutoff, if it has one in `cutoffs`.
-- Effects that are given alone are the latest, so there the earlier ones take their place.
select results.*
from {{ results }} as results
anti join {{ cutoffs }} as cutoffs
    on results.experiment = cutoffs.experiment and (results.snapshot >= cutoffs.cutoff or results.side = 'effect')
union all by name
select arm_snapshots.*
from arm_snapshots
inner join {{ cutoffs }} as cutoffs on arm_snapshots.experiment = cutoffs.experiment
where arm_snapshots.side = 'effect' and arm_snapshots.snapshot < cutoffs.cutoff
