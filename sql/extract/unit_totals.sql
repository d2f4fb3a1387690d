-- One row per unit and arm (and metric, in long form), from several rows for each, such as days or sessions.
-- Additive rows are summed. Of cumulative rows the latest counts, once however often it was downloaded.
-- A row without a unit id stays as it is.
-- noqa: disable=LT04
-- Of the columns that are `carried`, a unit keeps its least value.
-- noqa: disable=LT02
{% set columns = ["experiment", "arm", "unit"] + keys + amounts + carried | list %}
{% set cell = (["experiment", "arm", "unit"] + keys) | join(", ") %}
{% if additive %}
select
    {{ cell }}
    {% for amount in amounts %}
    {% set total = "sum(%s)" % amount %}
    , {{ total if zero else "case when count(%s) = count(*) then %s end" % (amount, total) }} as {{ amount }}
    {% endfor %}
    {% for name in carried %}
    , min({{ name }}) as {{ name }}
    {% endfor %}
from ({{ unit_rows }}) as parts
where unit is not null
group by {{ cell }}
{% else %}
select distinct {{ columns | join(", ") | replace("first_day", "earliest as first_day") }}
from (
    select
        parts.*,
        {% if "first_day" in carried %}
        min(parts.first_day) over (partition by parts.experiment, parts.arm, parts.unit) as earliest,
        {% endif %}
        max(parts.snapshot) over (partition by {{ cell }}) as latest
    from ({{ unit_rows }}) as parts
) as dated
where unit is not null and (snapshot = latest or latest is null)
{% endif %}
union all
select {{ columns | join(", ") }}
from ({{ unit_rows }}) as unnamed
where unit is null
