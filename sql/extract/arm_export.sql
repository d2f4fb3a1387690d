-- One row per arm and pair of terms, in the layout of an `arms` source with covariances.
select
    moments.experiment,
    moments.arm,
    pairs.metric,
    pairs.other_metric,
    moments.n,
    case
        {% for pair in pairs if pair.term is not none %}
        when pairs.id = {{ pair.id }} and {{ pair.complete }} then moments.mean{{ pair.term }}
        {% endfor %}
    end as mean,
    case
        {% for pair in pairs %}
        when pairs.id = {{ pair.id }} and {{ pair.complete }} then moments.cov{{ pair.id }}
        {% endfor %}
    end as covariance
from ({{ arm_moments }}) as moments
cross join (
    {% for pair in pairs %}
    {% if not loop.first %}
    union all
    {% endif %}
    select
        {{ pair.id }} as id,
        {{ pair.first }} as metric,
        {{ pair.second }} as other_metric
    {% endfor %}
) as pairs
