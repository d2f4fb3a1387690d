-- One row per trial, side and pair in `pairs`, in the layout of `trial_arms`: J C J' for the rows J of `jacobian`.
-- A term without such rows stands for itself. A covariance is known only if all those of its inputs are.
-- sqlfluff:templater:jinja:context:pairs:pairs_table
with weights as (
    select * from {{ jacobian }}
    union all by name
    select
        own.trial,
        own.side,
        own.metric as term,
        own.mean,
        own.metric as input,
        1 as weight
    from {{ trial_arms }} as own
    anti join {{ jacobian }} as jacobian
        on own.trial = jacobian.trial and own.side = jacobian.side and own.metric = jacobian.term
    where own.metric = own.other_metric
),

products as (
    select
        firsts.trial,
        firsts.side,
        pairs.*,
        firsts.mean,
        firsts.problem,
        firsts.weight * seconds.weight * given.covariance as product,
        given.* exclude (given.trial, given.side, given.metric, given.other_metric, given.mean, given.covariance)
    from {{ pairs }} as pairs
    inner join weights as firsts on pairs.metric = firsts.term
    -- After an inner join, DuckDB would first pair every term of an arm with every other.
    left join weights as seconds
        on pairs.other_metric = seconds.term and firsts.trial = seconds.trial and firsts.side = seconds.side
    left join {{ trial_arms }} as given
        on
            firsts.trial = given.trial and firsts.side = given.side
            and least(firsts.input, seconds.input) = given.metric
            and greatest(firsts.input, seconds.input) = given.other_metric
)

select
    trial,
    side,
    metric,
    other_metric,
    if(metric = other_metric, min(n), null) as n,
    if(metric = other_metric, min(mean), null) as mean,
    case
        when count(product) < count(*) then null
        when abs(sum(product)) < 1e-12 * sum(abs(product)) then 0
        else sum(product)
    end as covariance,
    if(metric = other_metric, max(concentration), null) as concentration,
    coalesce(bool_or(conflicts), false) as conflicts,
    coalesce(min(fault), if(metric = other_metric and min(problem) is not null, 'undefined_ratio', null)) as fault,
    coalesce(arg_min(detail, (fault, detail)), if(metric = other_metric, min(problem), null)) as detail,
    min(file) as file,
    max(other_file) as other_file
from products
group by trial, side, metric, other_metric
having metric = other_metric or count(product) = count(*)
