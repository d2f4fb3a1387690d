-- One row per arm: the mean of each term and the covariance of each pair, from arm_sums.sql.
-- Also each metric's sum of fourth powers around its mean, which shows when a few units carry its variance.
{% set n = "(n - e0)" if drop else "n" %}
select
    experiment,
    arm,
    {% for s1, s2, s3, s4 in power_sums %}
    {% set mean = "(s%d / nullif(%s, 0))" % (s1, n) %}
    e{{ loop.index0 }},
    s{{ s4 }} - {{ mean }} * (4 * s{{ s3 }} - {{ mean }} * (6 * s{{ s2 }} - 3 * {{ mean }} * s{{ s1 }}))
        as fourth{{ loop.index0 }},
    {% endfor %}
    {% for total in term_sums %}
    {{ "c%d + " % loop.index0 if centred else "" }}s{{ total }} / nullif({{ n }}, 0) as mean{{ loop.index0 }},
    {% endfor %}
    {% for index, product, first, second in pair_sums %}
    (s{{ product }} - s{{ first }} * s{{ second }} / nullif({{ n }}, 0)) / nullif({{ n }} - 1, 0)
        as cov{{ index }},
    {% endfor %}
    {{ n }} as n
from ({{ arm_sums }}) as arm_sums
