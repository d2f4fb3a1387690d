-- One row per rung, trial and pair of sound terms, from the snapshots that `trial_arms` holds as experiments.
-- A term is sound if both its sides are, and the trial's final result has it.
-- sqlfluff:templater:jinja:context:side_by_side:from kept_moments
with cells as (
    select
        chosen.rung,
        chosen.age,
        pairs.* replace (chosen.experiment as experiment)
    from ({{ side_by_side }}) as pairs
    inner join chosen on pairs.experiment = chosen.label and pairs.arm = chosen.arm
    where coalesce(pairs.given_covariance, pairs.covariance_control + pairs.covariance_treatment) is not null
),

sound as (
    select cells.*
    from cells
    semi join kept_moments
        on
            cells.experiment = kept_moments.experiment and cells.arm = kept_moments.arm
            and cells.metric = kept_moments.metric and cells.metric = kept_moments.other_metric
    where cells.metric = cells.other_metric and cells.metric in (select terms.term from terms)
)

-- Left joins keep their order. A correlation past 1, beyond rounding, is a fault of the pair.
select cells.*
from cells
left join sound as firsts
    on
        cells.rung = firsts.rung and cells.experiment = firsts.experiment
        and cells.arm = firsts.arm and cells.metric = firsts.metric
left join sound as seconds
    on
        cells.rung = seconds.rung and cells.experiment = seconds.experiment
        and cells.arm = seconds.arm and cells.other_metric = seconds.metric
where
    greatest(
        abs(cells.covariance_control) / sqrt(firsts.covariance_control) / sqrt(seconds.covariance_control),
        abs(cells.covariance_treatment) / sqrt(firsts.covariance_treatment) / sqrt(seconds.covariance_treatment),
        abs(cells.given_covariance) / sqrt(firsts.given_covariance) / sqrt(seconds.given_covariance)
    ) <= 1.001
