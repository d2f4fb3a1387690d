-- One row per arm: its units (n), each metric's empty cells (e), and each term's mean (c). Then the sums, around those
-- means, of each term (s), of the product of each pair (p), and of each metric's third and fourth powers.
-- Centring costs a second pass, and keeps the digits that plain sums lose where a mean dwarfs its spread.
-- `cell` may add a period to the arm. With `clustered`, each cluster is one unit, whose deviation is its units' total.
-- sqlfluff:templater:jinja:context:deviations:select * from unit_table
-- sqlfluff:templater:jinja:context:clustered:True
{% set cell = carried | reject("in", ["cluster_id", "loner"]) | list %}
select
    units.experiment,
    {% for metric in metrics %}
    count(*) - count(units.{{ metric }}) as e{{ loop.index0 }},
    {% endfor %}
    {% for term in centres %}
    min(units.c{{ loop.index0 }}) as c{{ loop.index0 }},
    coalesce(sum(units.d{{ loop.index0 }}), 0) as s{{ loop.index0 }},
    {% endfor %}
    {% for pair, first, second in products %}
    coalesce(sum(units.d{{ first }} * units.d{{ second }}), 0) as p{{ pair }},
    {% endfor %}
    {% for term in linear %}
    {% set square = "units.d%d * units.d%d" % (term, term) %}
    coalesce(sum({{ square }} * units.d{{ term }}), 0) as third{{ loop.index0 }},
    coalesce(sum({{ square }} * {{ square }}), 0) as fourth{{ loop.index0 }},
    {% endfor %}
    {{ "count(units.m0)" if drop else "count(*)" }} as n,
    {% if clustered %}
    sum(units.unit_count) as unit_count,
    {% endif %}
    units.{{ cell | join(", units.") }}
{% if clustered %}
from (
    select
        members.experiment,
        {% for metric in metrics %}
        max(members.{{ metric }}) as {{ metric }},
        {% endfor %}
        {% for term in centres %}
        min(members.c{{ loop.index0 }}) as c{{ loop.index0 }},
        sum(members.d{{ loop.index0 }}) as d{{ loop.index0 }},
        {% endfor %}
        {{ "count(members.m0)" if drop else "count(*)" }} as unit_count,
        members.{{ cell | join(", members.") }}
    from ({{ deviations }}) as members
    group by members.experiment, members.{{ carried | join(", members.") }}
) as units
{% else %}
from ({{ deviations }}) as units
{% endif %}
group by units.experiment, units.{{ cell | join(", units.") }}
