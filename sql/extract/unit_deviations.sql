-- One row per unit: its metrics as given (m), and for each term, the mean of its `cell` (c) and its own deviation (d).
{% set cell = carried | reject("in", ["cluster_id", "loner"]) | list %}
select
    plain.experiment,
    {% for metric in metrics %}
    plain.{{ metric }},
    {% endfor %}
    {% for term in centres %}
    centres.c{{ loop.index0 }},
    {{ term | replace("units.", "plain.") }} - centres.c{{ loop.index0 }} as d{{ loop.index0 }},
    {% endfor %}
    plain.{{ carried | join(", plain.") }}
from ({{ units }}) as plain
inner join (
    select
        pooled.experiment,
        {% for term in centres %}
        avg({{ term | replace("units.", "pooled.") }}) as c{{ loop.index0 }},
        {% endfor %}
        pooled.{{ cell | join(", pooled.") }}
    from ({{ units }}) as pooled
    group by pooled.experiment, pooled.{{ cell | join(", pooled.") }}
) as centres
    on
        plain.experiment = centres.experiment
        {% for key in cell %}
        and plain.{{ key }} = centres.{{ key }}
        {% endfor %}
