-- The rows of the snapshots in `chosen`, each of which becomes an experiment of its own under its `label`.
-- sqlfluff:templater:jinja:context:dated_moments:from analysed_snapshots
with looks as (
    select distinct
        experiment,
        age,
        label
    from chosen
)

select dated.* replace (looks.label as experiment, null::double as snapshot)
from ({{ dated_moments }}) as dated
inner join snapshot_ages as ages
    on dated.source = ages.source and dated.experiment = ages.experiment and dated.snapshot = ages.snapshot
inner join looks
    on ages.experiment = looks.experiment and ages.age <= looks.age
where
    (dated.is_period or (ages.is_latest and ages.age = looks.age))
    and dated.metric in (select terms.term from terms) and dated.other_metric in (select terms.term from terms)
