"""What describes each experiment, so that a reader of the result can look it up."""

from cmma.pipeline.outlook.impact import control_levels
from cmma.pipeline.summarize import Summary
from cmma.quality.validate import Validation
from cmma.result.model import Experiment


def describe_experiments(validation: Validation, summary: Summary) -> dict[str, Experiment]:
    archive, levels = summary.archive, dict[str, dict[str, float]]()
    if archive.baselines.get(archive.kpi):
        for (name, arm), level in zip(summary.trials.itertuples(index=False), control_levels(archive), strict=True):
            levels.setdefault(name, {})[arm] = float(level)
    ages = {look.experiment: look.age for look in validation.looks if look.status != "early" and look.name}
    launches = validation.shipped
    shipped = {} if launches is None else dict(zip(launches["experiment"], launches["arm"], strict=True))
    return {
        name: Experiment(
            start=timing.start,
            end=timing.end,
            age=ages.get(name, timing.age),
            covariates={key: values[name] for key, values in validation.covariates.items() if name in values},
            shipped=shipped.get(name),
            control_levels=levels.get(name, {}),
        )
        for name, timing in validation.times.items()
    }
