-- One row per trial, side and pair of different terms, with the correlation that its covariance implies.
-- Left joins keep their order. With inner ones, DuckDB first pairs every term of an arm with every other.
with own as (
    select *
    from trial_arms
    where metric = other_metric
)

select
    pairs.experiment,
    pairs.arm,
    pairs.metric,
    pairs.other_metric,
    pairs.conflicts,
    pairs.detail,
    pairs.covariance,
    -- The floor allows for rounding beside a constant metric.
    pairs.covariance / greatest(
        sqrt(abs(firsts.covariance)) * sqrt(abs(seconds.covariance)),
        1e-20 * abs(firsts.mean * seconds.mean),
        1e-300
    ) as correlation
from trial_arms as pairs
left join own as firsts
    on
        pairs.experiment = firsts.experiment and pairs.arm = firsts.arm
        and pairs.side = firsts.side and pairs.metric = firsts.metric
left join own as seconds
    on
        pairs.experiment = seconds.experiment and pairs.arm = seconds.arm
        and pairs.side = seconds.side and pairs.other_metric = seconds.metric
where pairs.metric <> pairs.other_metric and isfinite(firsts.covariance + seconds.covariance)
