-- One row per arm: its units (n), the empty cells of each metric (e), and the sums
-- of terms and of their products (s). Plain sums lose digits where a mean dwarfs its spread; with `centres`
-- the terms are first taken around their arm means (c), at the cost of a second pass.
select
    units.experiment,
    {% for metric in metrics %}
    count(*) - count(units.{{ metric }}) as e{{ loop.index0 }},
    {% endfor %}
    {% for product in products %}
    coalesce(sum({{ product }}), 0) as s{{ loop.index0 }},
    {% endfor %}
    {% for term in centres %}
    min(units.c{{ loop.index0 }}) as c{{ loop.index0 }},
    {% endfor %}
    count(*) as n,
    units.arm
{% if centres %}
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
{% else %}
from ({{ units }}) as units
{% endif %}
group by units.experiment, units.arm
