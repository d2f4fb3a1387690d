-- One row per experiment, arm and first day, with its `draws`: the units, or else the clusters, that were randomised.
-- Clusters are also told apart by their size, and by whether they are in two arms. A loner is a unit with no cluster.
-- sqlfluff:templater:jinja:context:clustered:True
-- sqlfluff:templater:jinja:context:dated:True
-- sqlfluff:templater:jinja:context:undated:-1
-- sqlfluff:templater:jinja:context:in_test:arm <> 'false'
{% set day = "coalesce(unit_rows.first_day, %d)" % undated if dated else undated %}
{% set units %}
    select
        unit_rows.experiment,
        {% if clustered %}
        unit_rows.cluster_id,
        {% endif %}
        {{ day }} as first_day,
        unit_rows.arm
    from ({{ unit_rows }}) as unit_rows
    {% if repeated %}
    left join ({{ repeated }}) as repeated_units
        on unit_rows.experiment = repeated_units.experiment and unit_rows.unit = repeated_units.unit
    where repeated_units.unit is null
    {% endif %}
{% endset %}
{% if clustered %}
select
    clusters.experiment,
    clusters.arm,
    clusters.first_day,
    clusters.units_each,
    clusters.in_two_arms,
    0 as is_loner,
    count(*) as draws
from (
    select
        units.experiment,
        min(units.arm) as arm,
        coalesce(min(nullif(units.first_day, {{ undated }})), {{ undated }}) as first_day,
        count(*) as units_each,
        case when min(units.arm) <> max(units.arm) then 1 else 0 end as in_two_arms
    from ({{ units }}) as units
    where units.cluster_id is not null and {{ in_test }}
    group by units.experiment, units.cluster_id
) as clusters
group by clusters.experiment, clusters.arm, clusters.first_day, clusters.units_each, clusters.in_two_arms
union all
{% endif %}
select
    units.experiment,
    units.arm,
    units.first_day,
    1 as units_each,
    0 as in_two_arms,
    1 as is_loner,
    count(*) as draws
from ({{ units }}) as units
where {{ "units.cluster_id is null and " if clustered }}{{ in_test }}
group by units.experiment, units.arm, units.first_day
