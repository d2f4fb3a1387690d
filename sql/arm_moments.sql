-- One row per arm: the mean of each term and the covariance of each pair, from arm_sums.sql.
{% set n = "(n - e0)" if drop else "n" %}
select
    experiment,
    arm,
    {% for metric in metrics %}
    e{{ loop.index0 }},
    top{{ loop.index0 }},
    {% endfor %}
    {% for total in term_sums %}
    {{ "c%d + " % loop.index0 if centred else "" }}s{{ total }} / nullif({{ n }}, 0) as mean{{ loop.index0 }},
    {% endfor %}
    {% for product, first, second in pair_sums %}
    (s{{ product }} - s{{ first }} * s{{ second }} / nullif({{ n }}, 0)) / nullif({{ n }} - 1, 0)
        as cov{{ loop.index0 }},
    {% endfor %}
    {{ n }} as n
from ({{ arm_sums }}) as arm_sums
