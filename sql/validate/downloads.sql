-- One row per experiment and file, where several undated files give the same arms and metrics with different counts.
-- The largest is the latest download. Files that each add an arm or a metric are no such case.
with counts as (
    select
        experiment,
        file,
        max(n) as n,
        count(*) over (partition by experiment, lower(arm), side, metric) > 1 as is_repeated
    from {{ results }}
    where snapshot is null and metric = other_metric
    group by experiment, file, lower(arm), side, metric
),

files as (
    select
        experiment,
        file,
        sum(n) filter (where is_repeated) as n,
        bool_and(is_repeated) as is_all_repeated
    from counts
    group by experiment, file
    having bool_or(is_repeated)
)

select
    experiment,
    file,
    n = max(n) over experiments as is_largest
from files
window experiments as (partition by experiment)
qualify min(n) over experiments < max(n) over experiments and arg_min(is_all_repeated, n) over experiments
