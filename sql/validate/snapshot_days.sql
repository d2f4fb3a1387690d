-- One row per experiment and snapshot of its summaries: its rows, and how many `metrics` it has a figure for.
-- It `is_new` if no earlier snapshot has the same figures.
-- sqlfluff:templater:jinja:context:dated:arm_moments
with snapshots as (
    select
        experiment,
        snapshot,
        count(*) as row_count,
        count(distinct metric) filter (where mean is not null) as metrics,
        bit_xor(distinct hash(arm, side, metric, n, mean)) as figures
    from {{ dated }}
    where file is not null and metric in {{ metrics }}
    group by experiment, snapshot
)

select
    *,
    snapshot = min(snapshot) over (partition by experiment, figures) as is_new
from snapshots
order by experiment, snapshot
