-- One row per unit and arm (and metric, in long form), from several rows for each, such as days or sessions.
-- Additive rows are summed. Of cumulative rows the latest counts, once however often it was downloaded.
-- A row without a unit id stays as it is.
-- `design` names more columns, of which a unit keeps its least value.
-- sqlfluff:templater:jinja:context:design:first_day
{% set design = design.split() %}
{% set columns = ["experiment", "arm", "unit"] + keys + amounts + design + ["exposure"] %}
{% if additive %}
select
    experiment,
    arm,
    unit,
    {% for key in keys %}
    {{ key }},
    {% endfor %}
    {% for amount in amounts %}
    {% if zero %}
    sum({{ amount }}) as {{ amount }},
    {% else %}
    case when count({{ amount }}) = count(*) then sum({{ amount }}) end as {{ amount }},
    {% endif %}
    {% endfor %}
    {% for name in design %}
    min({{ name }}) as {{ name }},
    {% endfor %}
    min(exposure) as exposure
from ({{ unit_rows }}) as parts
where unit is not null
group by experiment, arm, unit{% for key in keys %}, {{ key }}{% endfor %}

{% else %}
select distinct {{ columns | join(", ") | replace("first_day", "earliest as first_day") }}
from (
    select
        parts.*,
        {% if "first_day" in design %}
        min(parts.first_day) over (partition by parts.experiment, parts.arm, parts.unit) as earliest,
        {% endif %}
        max(parts.snapshot) over (
            partition by parts.experiment, parts.arm, parts.unit{% for key in keys %}, parts.{{ key }}{% endfor %}

        ) as latest
    from ({{ unit_rows }}) as parts
) as dated
where unit is not null and (snapshot = latest or latest is null)
{% endif %}
union all
select {{ columns | join(", ") }}
from ({{ unit_rows }}) as unnamed
where unit is null
