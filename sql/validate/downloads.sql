-- One row per experiment and file, where several undated files give the same arms and metrics with different counts.
-- The largest is the latest download. Files that each add an arm or a metric are no such case.
with counts as (
    select
        experiment,
        file,
        lower(arm) as arm_key,
        side,
        metric,
        max(n) as n
    from analysed_moments
    where {{ condition }} and snapshot is null and metric = other_metric
    group by experiment, file, lower(arm), side, metric
),

repeated as (
    select *
    from counts
    qualify count(*) over (partition by experiment, arm_key, side, metric) > 1
),

files as (
    select
        experiment,
        file,
        count(*) as results,
        sum(n) as n
    from repeated
    group by experiment, file
),

whole_files as (
    select
        experiment,
        file,
        count(*) as results
    from counts
    group by experiment, file
)

select
    files.experiment,
    files.file,
    files.n = max(files.n) over (partition by files.experiment) as is_largest
from files
inner join whole_files on files.experiment = whole_files.experiment and files.file = whole_files.file
qualify
    min(files.n) over (partition by files.experiment) < max(files.n) over (partition by files.experiment)
    and arg_min(files.results = whole_files.results, files.n) over (partition by files.experiment)
