-- One row per trial, side and term of `trial_terms`, with the columns that validation checks, and one per trial and
-- metric that has no rows. Where a check does not apply, its column holds a value that passes.
with own as (
    select
        *,
        -- A candidate whose spread is empty or 0 throughout is exact: none of its rows has lost a variance.
        base_metric <> {{ kpi }} and coalesce(max(variance) over statuses, 0) = 0 as is_exact,
        -- A power may lack its variance, and so may a metric that has none anywhere.
        variance is null and metric = base_metric and not is_exact and count(variance) over statuses > 0
            as lacks_variance,
        bool_or(side = 'effect') over trials or count(*) over trials = 2 as is_whole,
        -- An effect that is also given by its arms must agree with them.
        differs(
            min(if(side = 'control', mean, null)) over trials + min(if(side = 'effect', mean, null)) over trials,
            min(if(side = 'treatment', mean, null)) over trials
        ) as disagrees
    from {{ trial_terms }}
    window statuses as (partition by status, metric), trials as (partition by trial, metric)
)

select
    trial,
    status = 'final' as is_counted,
    side,
    metric,
    if(side = 'effect', 2, n) as n,
    mean,
    variance,
    conflicts or disagrees as conflicts,
    if(is_exact and variance = 0, nullif(fault, 'variance_lost'), fault) as fault,
    detail,
    file,
    other_file,
    lacks_variance,
    false as is_absent
from own
union all by name
select
    arms.trial,
    arms.status = 'final' as is_counted,
    terms.metric,
    2 as n,
    0 as mean,
    false as conflicts,
    false as lacks_variance,
    true as is_absent
from {{ arms }} as arms
inner join {{ terms }} as terms using (status)
anti join own on arms.trial = own.trial and terms.term = own.metric and own.is_whole
where arms.is_control is not true and arms.status <> 'early' and terms.term = terms.metric
order by trial, metric, side
