-- One row per experiment and one of `columns`: how that column's values group its units, as the figures of a
-- `Grouping`. Also its `ids`, and the shared ones `staying` in one arm. A unit may have several rows.
-- sqlfluff:templater:jinja:context:columns:other0
-- sqlfluff:templater:jinja:context:has_unit:True
with cmma_sample as ({{ units }})  -- noqa: ST03

select
    experiment,
    column_name,
    count(*) as arms,
    1 - sum(unit_count * unit_count) / nullif(sum(unit_count) * sum(unit_count), 0) as chance,
    sum(ids) as ids,
    sum(staying) as staying,
    sum(shared) as shared,
    sum(sharing) as sharing,
    sum(agreeing) as agreeing
from (
    {% for name in columns.split() %}
    {% if not loop.first %}
    union all
    {% endif %}
    select
        experiment,
        arm,
        '{{ name }}' as column_name,
        sum(in_arm) as unit_count,
        sum(in_arm / in_all) as ids,
        count(case when in_all > 1 and in_arm = in_all then 1 end) as staying,
        sum(case when in_all > 1 then in_arm / in_all else 0 end) as shared,
        sum(case when in_all > 1 then in_arm else 0 end) as sharing,
        sum(case when in_all > 1 then in_arm * (in_arm - 1) / (in_all - 1) else 0 end) as agreeing
    from (
        select
            experiment,
            arm,
            in_arm,
            sum(in_arm) over (partition by experiment, {{ name }}) as in_all
        from (
            select
                experiment,
                arm,
                {{ name }},
                cast(count({{ "distinct unit" if has_unit else "*" }}) as double) as in_arm
            from cmma_sample
            where {{ name }} is not null and arm is not null
            group by experiment, arm, {{ name }}
        ) as parts
    ) as sized
    group by experiment, arm
    {% endfor %}
) as by_arm
group by experiment, column_name
