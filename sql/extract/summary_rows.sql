-- The rows of a table of summaries that are about `terms`, with each figure as a number and whether its cell is bad.
-- In a `typed` column of numbers, a NaN is a missing value, and not a cell that can't be read.
-- `snapshot` uses its cell's `number` many times, and each copy of that SQL would take milliseconds to plan.
with given as materialized ({{ rows }}),

spellings as (
    select distinct unnest([first_name, second_name]) as spelling
    from given
),

known as materialized (
    select
        spellings.spelling,
        arg_min(terms.term, terms.priority) as term
    from spellings
    inner join (
        select
            unnest({{ terms }}) as term,
            generate_subscripts({{ terms }}, 1) as priority
    ) as terms on to_word(spellings.spelling) = to_word(terms.term)
    group by spellings.spelling
)

select
    given.ordinal,
    given.file,
    given.experiment,
    given.arm,
    {% for role in figures %}
    given.numbers[{{ loop.index }}] as "{{ role }}",
    {% if role in typed %}
    false as bad_{{ role }},
    {% else %}
    coalesce(isnan(given.numbers[{{ loop.index }}]), false) as bad_{{ role }},
    {% endif %}
    {% endfor %}
    {% if snapshot %}
    snapshots.snapshot,
    isnan(snapshots.snapshot) as bad_snapshot,
    {% else %}
    null::double as snapshot,
    {% endif %}
    least(firsts.term, seconds.term) as metric,
    greatest(firsts.term, seconds.term) as other_metric
from given
inner join known as firsts on given.first_name = firsts.spelling
inner join known as seconds on coalesce(given.second_name, given.first_name) = seconds.spelling
{% if snapshot %}
left join (
    select
        moments.moment,
        coalesce({{ snapshot }}, 'nan') as snapshot
    from (
        select
            written.moment,
            nullif({{ number }}, 'nan') as number
        from (select distinct given.moment from given) as written
    ) as moments
) as snapshots on given.moment is not distinct from snapshots.moment
{% endif %}
where given.is_kept and given.experiment is not null and given.arm is not null
order by given.ordinal
