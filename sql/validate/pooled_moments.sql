-- The rows of `parts`, which has the layout of arm_moments, added up into one for each arm and pair of terms.
-- Each part is a set of units that no other part has. A part with a fault spoils the whole.
with own as (
    select *
    from parts
    where metric = other_metric
),

totals as (
    select
        source,
        experiment,
        arm,
        side,
        metric,
        count(*) as pieces,
        if(count(n) = count(*), sum(n), null) as n,
        if(count(mean) = count(*), sum(n * mean) / sum(n), null) as mean
    from own
    group by source, experiment, arm, side, metric
),

deviations as (
    select
        own.source,
        own.experiment,
        own.arm,
        own.side,
        own.part,
        own.metric,
        own.n,
        own.mean - totals.mean as deviation,
        totals.pieces,
        totals.n as total_n,
        totals.mean as total_mean
    from own
    inner join totals
        on
            own.source = totals.source and own.experiment = totals.experiment and own.arm = totals.arm
            and own.side is not distinct from totals.side and own.metric = totals.metric
),

squares as (
    select
        parts.*,
        firsts.pieces,
        firsts.total_n,
        firsts.total_mean,
        if(firsts.n = 1, 0, (firsts.n - 1) * parts.covariance)
        + firsts.n * firsts.deviation * seconds.deviation as products
    from parts
    inner join deviations as firsts
        on
            parts.source = firsts.source and parts.experiment = firsts.experiment and parts.arm = firsts.arm
            and parts.side is not distinct from firsts.side and parts.part = firsts.part
            and parts.metric = firsts.metric
    inner join deviations as seconds
        on
            parts.source = seconds.source and parts.experiment = seconds.experiment and parts.arm = seconds.arm
            and parts.side is not distinct from seconds.side and parts.part = seconds.part
            and parts.other_metric = seconds.metric
)

select
    source,
    min(file) as file,
    experiment,
    arm,
    side,
    metric,
    other_metric,
    if(metric = other_metric, min(total_n), null) as n,
    if(metric = other_metric, min(total_mean), null) as mean,
    if(count(products) = min(pieces), sum(products) / (min(total_n) - 1), null) as covariance,
    min(fault) as fault,
    arg_min(detail, (fault, detail)) as detail
from squares
group by source, experiment, arm, side, metric, other_metric
