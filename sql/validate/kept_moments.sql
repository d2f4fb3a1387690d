-- One row per trial and pair of its `terms` that no exclusion touches, with its two arms side by side.
-- An early look goes with its trial's latest one. Its own faults are not reported: a side that has any is left out.
with touched as (
    select
        arms.trial,
        terms.term
    from {{ exclusions }} as exclusions
    inner join {{ arms }} as arms on exclusions.trial = arms.latest_trial
    inner join {{ terms }} as terms
        on arms.status = terms.status and coalesce(exclusions.metric, terms.metric) = terms.metric
),

sides as (
    select
        sides.*,
        arms.status,
        arms.experiment,
        arms.arm
    from {{ trial_arms }} as sides
    inner join {{ arms }} as arms using (trial)
    semi join {{ terms }} as terms on arms.status = terms.status and sides.metric = terms.term
    semi join {{ terms }} as others on arms.status = others.status and sides.other_metric = others.term
    anti join touched as firsts on sides.trial = firsts.trial and sides.metric = firsts.term
    anti join touched as seconds on sides.trial = seconds.trial and sides.other_metric = seconds.term
)

select
    trial,
    status,
    experiment,
    arm,
    metric,
    other_metric,
    min(n) filter (where side = 'control') as n_control,
    min(n) filter (where side = 'treatment') as n_treatment,
    min(mean) filter (where side = 'control') as mean_control,
    min(mean) filter (where side = 'treatment') as mean_treatment,
    min(covariance) filter (where side = 'control') as covariance_control,
    min(covariance) filter (where side = 'treatment') as covariance_treatment,
    min(mean) filter (where side = 'effect') as given_effect,
    min(covariance) filter (where side = 'effect') as given_covariance
from sides
where
    status <> 'early' or (
        fault is null and not conflicts and isfinite(covariance) and (
            metric <> other_metric
            or (isfinite(mean) and covariance > 0 and (side = 'effect' or (n >= 2 and isfinite(n))))
        )
    )
group by trial, status, experiment, arm, metric, other_metric
