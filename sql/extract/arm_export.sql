-- One row per arm and pair of terms, in the layout of an `arms` source with covariances.
-- The first case of the mean never holds. It keeps the query whole where no pair is a term with itself.
-- `sums_first` fixes the order of the join. PostgreSQL would otherwise take the sums again for every pair.
-- sqlfluff:templater:jinja:context:sums_first:True
select
    sums.experiment,
    sums.arm,
    pairs.metric,
    pairs.other_metric,
    sums.n,
    case
        when pairs.id < 0 then sums.c0
        {% for pair in pairs if pair.first == pair.second %}
        when pairs.id = {{ pair.id }} and {{ pair.complete }}
            then sums.c{{ pair.terms[0] }} + sums.s{{ pair.terms[0] }} / nullif(sums.n, 0)
        {% endfor %}
    end as mean,
    case
        {% for pair in pairs %}
        when pairs.id = {{ pair.id }} and {{ pair.complete }}
            then sums.p{{ pair.id }} - sums.s{{ pair.terms[0] }} * sums.s{{ pair.terms[1] }} / nullif(sums.n, 0)
        {% endfor %}
    end / nullif(sums.n - 1, 0) as covariance
from ({{ arm_sums }}) as sums
{{ "left" if sums_first else "cross" }} join (
    {% for pair in pairs %}
    {% if not loop.first %}
    union all
    {% endif %}
    select
        {{ pair.id }} as id,
        {{ pair.first }} as metric,
        {{ pair.second }} as other_metric
    {% endfor %}
) as pairs{{ " on 1 = 1" if sums_first }}
