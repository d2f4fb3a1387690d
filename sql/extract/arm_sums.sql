-- One row per arm: its units (n), the empty cells of each metric (e), and the sums
-- of terms and of their products (s). Plain sums lose digits where a mean dwarfs its spread; with `centres`
-- the terms are first taken around their arm means (c), at the cost of a second pass.
-- Where `sizes` gives each arm's n, `units` may lack those that are 0 throughout: they add nothing to a sum.
{% set keys = "arms" if sizes else "sums" %}
select
    {{ keys }}.experiment,
    {% for metric in metrics %}
    coalesce(sums.e{{ loop.index0 }}, 0) as e{{ loop.index0 }},
    {% endfor %}
    {% for product in products %}
    coalesce(sums.s{{ loop.index0 }}, 0) as s{{ loop.index0 }},
    {% endfor %}
    {% for term in centres %}
    sums.c{{ loop.index0 }},
    {% endfor %}
    {{ keys }}.n,
    {{ keys }}.arm
from (
    select
        units.experiment,
        {% for metric in metrics %}
        count(*) - count(units.{{ metric }}) as e{{ loop.index0 }},
        {% endfor %}
        {% for product in products %}
        sum({{ product }}) as s{{ loop.index0 }},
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
) as sums
{% if sizes %}
full join ({{ sizes }}) as arms on sums.experiment = arms.experiment and sums.arm = arms.arm
{% endif %}
