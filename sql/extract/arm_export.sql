-- One row per arm and pair of terms, in the layout of an `arms` source with covariances.
-- The first case of the mean never holds. It keeps the query whole where no pair is a term with itself.
select
    moments.experiment,
    moments.arm,
    pairs.metric,
    pairs.other_metric,
    moments.n,
    case
        when pairs.id < 0 then moments.mean0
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
