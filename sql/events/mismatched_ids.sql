-- At most one row: a file of `samples` whose ids mostly equal those of `units` only if case, dashes and leading zeros
-- don't count, with one such pair.
select
    file_id,
    theirs,
    ours
from (
    select
        samples.file_id,
        samples.unit as theirs,
        min(units.unit) as ours,
        sum(max(case when samples.unit = units.unit then 1 else -1 end)) over (partition by samples.file_id) as balance
    from ({{ samples }}) as samples
    inner join ({{ units }}) as units
        on ltrim(lower(replace(samples.unit, '-', '')), '0') = ltrim(lower(replace(units.unit, '-', '')), '0')
    group by samples.file_id, samples.unit
) as pairs
where balance < 0
order by file_id, theirs
limit 1
