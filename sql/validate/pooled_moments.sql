-- The rows of `results`, with those that have a `piece` added up into one for each look, arm and pair of terms.
-- Each piece is a set of units that no other piece has. A piece with a fault spoils the whole.
with pieces as (
    select
        *,
        dense_rank() over (order by source, experiment, look, lower(arm), side) as arm_id
    from {{ results }}
    where piece is not null and n is distinct from 0
),

deviations as (
    select
        arm_id,
        piece,
        metric,
        n,
        count(*) over arms as piece_count,
        if(count(n) over arms = piece_count, sum(n) over arms, null) as total_n,
        if(count(mean) over arms = piece_count, sum(n * mean) over arms / sum(n) over arms, null) as total_mean,
        mean - total_mean as deviation
    from pieces
    where metric = other_metric
    window arms as (partition by arm_id, metric)
),

squares as (
    select
        pieces.*,
        firsts.piece_count,
        firsts.total_n,
        firsts.total_mean,
        if(firsts.n = 1, 0, (firsts.n - 1) * pieces.covariance)
        + firsts.n * firsts.deviation * seconds.deviation as products
    from pieces
    inner join deviations as firsts using (arm_id, piece, metric)
    inner join deviations as seconds
        on pieces.arm_id = seconds.arm_id and pieces.piece = seconds.piece and pieces.other_metric = seconds.metric
)

select * from {{ results }}
where piece is null
union all by name
select
    source,
    min(file) as file,
    experiment,
    look,
    min(arm) as arm,
    side,
    metric,
    other_metric,
    if(metric = other_metric, min(total_n), null) as n,
    if(metric = other_metric, min(total_mean), null) as mean,
    if(count(products) = min(piece_count), sum(products) / (min(total_n) - 1), null) as covariance,
    min(fault) as fault,
    arg_min(detail, (fault, detail)) as detail
from squares
group by arm_id, source, experiment, look, side, metric, other_metric
