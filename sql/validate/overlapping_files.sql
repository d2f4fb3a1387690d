-- One row: among the arms and metrics that several undated files give, the share on which those agree in their units
-- and, within a third of a standard error, in their mean. Also the files of one such arm.
with files as (
    select
        experiment,
        arm,
        metric,
        file,
        sum(n) as units,
        sum(n * mean) / sum(n) as level,
        sqrt(sum(n * greatest(covariance, 0))) / sum(n) as se
    from {{ results }}
    where snapshot is null and metric = other_metric and n > 0 and side is distinct from 'control'
    group by experiment, arm, metric, file
),

arms as (
    select
        list(file order by file) as files,
        min(units) > 0.98 * max(units) and max(level) - min(level) <= max(se) / 3 as agrees
    from files
    group by experiment, arm, metric
    having count(*) > 1
)

select
    if(count(*) > 5, avg(agrees::integer), 0) as share,
    min(files) filter (where agrees) as files
from arms
