-- The rows of `results`, with each period of the additive `sources` as a `piece` to be pooled.
-- A day that several downloads have counts once, from the one that has the most units for it.
-- The nth row of a file about one arm and pair of terms is taken to be about the same units as the nth of another pair.
-- noqa: disable=RF02
with marked as (
    select * replace (source in {{ sources }} and side is distinct from 'effect' as is_period)
    from {{ results }}
),

superseded as (
    select
        source,
        experiment,
        snapshot,
        metric,
        file
    from marked
    where is_period and metric = other_metric
    group by source, experiment, snapshot, metric, file
    qualify row_number() over (partition by source, experiment, snapshot, metric order by sum(n) desc, file desc) > 1
)

select * replace (if(is_period, (file, snapshot, row_number() over repeats)::text, piece) as piece)
from marked
anti join superseded using (source, experiment, snapshot, metric, file)
window repeats as (partition by source, file, snapshot, experiment, arm, side, metric, other_metric order by position)
qualify not is_period or n is distinct from 0
