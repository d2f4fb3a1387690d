-- The rows of `moments`, without an early look's pairs that lack a side or a term, or have a correlation beyond 1.
with cells as (
    select * from {{ moments }}
    where status <> 'early' or coalesce(given_covariance, covariance_control + covariance_treatment) is not null
),

own as (
    select * from cells
    where status = 'early' and metric = other_metric
)

-- Left joins keep their order. The bound allows for rounding.
select cells.*
from cells
left join own as firsts using (trial, metric)
left join own as seconds on cells.trial = seconds.trial and cells.other_metric = seconds.metric
where
    cells.status <> 'early' or greatest(
        abs(cells.covariance_control) / sqrt(firsts.covariance_control) / sqrt(seconds.covariance_control),
        abs(cells.covariance_treatment) / sqrt(firsts.covariance_treatment) / sqrt(seconds.covariance_treatment),
        abs(cells.given_covariance) / sqrt(firsts.given_covariance) / sqrt(seconds.given_covariance)
    ) <= 1.001
