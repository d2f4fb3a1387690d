-- The rows of `moments`, with each effect that is given as a share put into its metric's units, at `levels`.
with factors as (
    select distinct
        facts.experiment,
        levels.metric,
        abs(levels.level) as factor
    from experiment_facts as facts
    inner join {{ levels }} as levels on facts.fact = 'relative' and facts.value = levels.metric
)

select
    moments.* replace (
        moments.given_effect * coalesce(firsts.factor, 1) as given_effect,
        moments.given_covariance * coalesce(firsts.factor, 1) * coalesce(seconds.factor, 1) as given_covariance
    )
from {{ moments }} as moments
left join factors as firsts using (experiment, metric)
left join factors as seconds on moments.experiment = seconds.experiment and moments.other_metric = seconds.metric
