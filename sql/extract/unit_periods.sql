-- One row per unit of the table `members`, with the start of its period. A cluster's units are all in the
-- period of its first, and are left out if it is in two arms. `loner` tells apart the units that have no cluster.
-- sqlfluff:templater:jinja:context:clustered:True
-- sqlfluff:templater:jinja:context:members:unit_table
-- sqlfluff:templater:jinja:context:dated:True
-- sqlfluff:templater:jinja:context:has_loners:True
-- sqlfluff:templater:jinja:context:undated:-1
-- sqlfluff:templater:jinja:context:in_test:arm <> 'false'
-- sqlfluff:templater:jinja:context:periods:select * from period_table
{% set days = "clusters.first_day, units.first_day" if clustered else "units.first_day" %}
select
    units.experiment,
    {% for metric in metrics %}
    units.{{ metric }},
    {% endfor %}
    {% if clustered %}
    units.cluster_id,
    {% if has_loners %}
    case
        when units.cluster_id is null then row_number() over (partition by units.experiment order by units.arm) else 0
    end as loner,
    {% else %}
    0 as loner,
    {% endif %}
    {% endif %}
    periods.period_start,
    units.arm
from {{ members }} as units
{% if clustered %}
left join (
    select
        members.experiment,
        members.cluster_id,
        {% if dated %}
        min(members.first_day) as first_day,
        {% endif %}
        case when min(members.arm) <> max(members.arm) then 1 else 0 end as in_two_arms
    from {{ members }} as members
    where {{ in_test }}
    group by members.experiment, members.cluster_id
    having members.cluster_id is not null
) as clusters on units.experiment = clusters.experiment and units.cluster_id = clusters.cluster_id
{% endif %}
inner join ({{ periods }}) as periods on units.experiment = periods.experiment
where
    {{ "coalesce(clusters.in_two_arms, 0) = 0" if clustered else "1 = 1" }}
    {% if dated %}
    and coalesce({{ days }}, {{ undated }}) between periods.period_start and periods.period_stop - 1
    {% endif %}
