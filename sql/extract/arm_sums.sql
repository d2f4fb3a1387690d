-- One row per arm: its units (n), each metric's empty cells (e), and each term's mean (c). Then the sums, around those
-- means, of each term (s), of the product of each pair (p), and of each metric's third and fourth powers.
-- Centring costs a second pass, and keeps the digits that plain sums lose where a mean dwarfs its spread.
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
    units.arm
from (
    select
        plain.experiment,
        {% for metric in metrics %}
        plain.{{ metric }},
        {% endfor %}
        {% for term in centres %}
        centres.c{{ loop.index0 }},
        {{ term | replace("units.", "plain.") }} - centres.c{{ loop.index0 }} as d{{ loop.index0 }},
        {% endfor %}
        plain.arm
    from ({{ units }}) as plain
    inner join (
        select
            pooled.experiment,
            {% for term in centres %}
            avg({{ term | replace("units.", "pooled.") }}) as c{{ loop.index0 }},
            {% endfor %}
            pooled.arm
        from ({{ units }}) as pooled
        group by pooled.experiment, pooled.arm
    ) as centres on plain.experiment = centres.experiment and plain.arm = centres.arm
) as units
group by units.experiment, units.arm
