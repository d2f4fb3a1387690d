-- One row per running trial and metric in which one arm has units that lie `further` times as far out as the other's.
-- If k units lie x out, they add k x^2 to the arm's sum of squares, and k x^4 to that of fourth powers.
-- `shift` is what they add to the arm's mean, and `effect` its lead over the other's, both in standard errors.
with sums as (
    select
        trial,
        side,
        metric,
        n,
        mean,
        variance,
        concentration * (n * variance) ** 2 as fourth
    from {{ trial_terms }}
    where status = 'running' and metric in {{ metrics }} and variance > 0 and isfinite(concentration * variance)
),

excess as (
    select
        own.trial,
        own.metric,
        own.n * (own.variance - other.variance) as second,
        own.fourth - other.fourth * own.n / other.n as fourth,
        other.fourth / (other.n * other.variance) as usual_square,
        own.n * sqrt(own.variance / own.n + other.variance / other.n) as total_se,
        own.n * abs(own.mean - other.mean) as total_effect
    from sums as own
    inner join sums as other on own.trial = other.trial and own.metric = other.metric and own.side <> other.side
)

select
    trial,
    metric,
    second ** 2 / fourth as units,
    sqrt(abs(second ** 3 / fourth)) / total_se as shift,
    total_effect / total_se as effect
from excess
where second > 0 and fourth > {{ further }} ** 2 * usual_square * second
order by trial, metric
