-- One row per trial, side and pair of different terms of `trial_terms`, with the correlation that its covariance
-- implies. Left joins keep their order. With inner ones, DuckDB first pairs every term of an arm with every other.
select
    pairs.trial,
    firsts.status = 'final' as is_counted,
    pairs.metric,
    pairs.other_metric,
    pairs.conflicts,
    pairs.detail,
    pairs.covariance,
    -- The floor allows for rounding beside a constant metric.
    pairs.covariance / greatest(
        sqrt(abs(firsts.variance)) * sqrt(abs(seconds.variance)),
        1e-20 * abs(firsts.mean * seconds.mean),
        1e-300
    ) as correlation
from {{ trial_arms }} as pairs
left join {{ trial_terms }} as firsts using (trial, side, metric)
left join {{ trial_terms }} as seconds
    on pairs.trial = seconds.trial and pairs.side = seconds.side and pairs.other_metric = seconds.metric
where pairs.metric <> pairs.other_metric and isfinite(firsts.variance + seconds.variance)
