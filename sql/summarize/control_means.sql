-- One row per term and experiment: the control's mean, over the trials that have the KPI.
select
    kept_moments.metric,
    kept_moments.experiment,
    avg(kept_moments.mean_control) as mean
from kept_moments
inner join trials on kept_moments.experiment = trials.experiment and kept_moments.arm = trials.arm
where kept_moments.mean_control is not null
group by kept_moments.metric, kept_moments.experiment
order by kept_moments.metric, kept_moments.experiment
