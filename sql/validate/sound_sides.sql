-- The rows of trial_arms that have no fault. An early snapshot's faults are not reported, so no suite looks at them.
select *
from trial_arms
where
    fault is null and not conflicts and isfinite(covariance) and (
        metric <> other_metric
        or (isfinite(mean) and covariance > 0 and (side = 'effect' or (n >= 2 and isfinite(n))))
    )
