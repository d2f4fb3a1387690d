"""Fitting the model on the scale that suits the archive, and preparing the archive for each candidate's own fit."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from cmma.common.errors import NotEstimableError
from cmma.stats.archive import Archive
from cmma.stats.model import priors
from cmma.stats.model.causes import Model, fit_model
from cmma.stats.model.followers import without_followers
from cmma.stats.model.regression import SetFit
from cmma.stats.model.splits import Drift, Splits, find_splits, levels_with_trials
from cmma.stats.screen import scale as scales
from cmma.stats.screen.spread import model_spread, selection_factor
from cmma.stats.trials import Floats, Mask

Scale = Literal["absolute", "relative"]
ScaleReason = Literal["configured", "no_levels", "even_levels", "not_comparable", "fits_better", "given"]


@dataclass(frozen=True)
class Outlier:
    """A trial that is very likely faulty.

    Attributes:
        metrics: The causes that predict its effect on the KPI.
        expected: That prediction, in the trial's own units.
        t: How far its measured effect is from that, in standard deviations.
        is_outage: Whether it moved nearly every metric far. It is then set aside even if it lies near the prediction.
    """

    metrics: list[str]
    expected: float
    t: float
    is_outage: bool


@dataclass(frozen=True)
class Area:
    """One level of the covariate by which links differ, its `trials` (K,), and the model of those alone."""

    covariate: str
    level: str
    trials: Mask
    model: Model


@dataclass(frozen=True)
class Screening:
    """An archive made ready for the verdict.

    Attributes:
        archive: For each candidate's own fit: on the scale, without the `outliers`, and with the noise corrected.
        model: Of the trials since the last of the `drifts`, if there are any. `model_reason` says why there is none.
        areas: Empty unless links differ by a covariate.
        levels: What each metric's effects were divided by, on the relative scale.
        outliers: By trial number.
        noise_factor: What the stated variances were multiplied by.
        winners_only: Whether the archive seems to hold only significant trials.
        divisors: For each metric that `archive` has rescaled, the metric whose level divides it.
        other_scale: `archive` on the scale that was not chosen, where the trials don't rule that out.
        with_outliers: `archive` with the `outliers` still in it, if they were sought.
    """

    archive: Archive
    scale: Scale
    scale_reason: ScaleReason
    model: Model | None = None
    model_reason: str | None = None
    drifts: list[Drift] = field(default_factory=list)
    areas: list[Area] = field(default_factory=list)
    levels: dict[str, Floats] = field(default_factory=dict)
    outliers: dict[int, Outlier] = field(default_factory=dict)
    noise_factor: float = 1.0
    winners_only: bool = False
    divisors: dict[str, str] = field(default_factory=dict)
    other_scale: Archive | None = None
    with_outliers: Archive | None = None

    def probability(self, name: str) -> float | None:
        """That a candidate is a cause, if the model can say."""
        posterior = self.model and self.model.posterior
        if not (posterior and name in posterior.candidates):
            return None
        return posterior.probability(name) or (0.0 if name in (*posterior.proposed, *posterior.terms.barred) else None)

    @property
    def discordant(self) -> Mask:
        """(K,), which trials are set aside."""
        return np.isin(np.arange(len(self.archive.experiment)), list(self.outliers))


@dataclass(frozen=True)
class _Option:
    """The archive on one scale. `stretch` (K,) is what the effects on the KPI were multiplied by."""

    scale: Scale
    archive: Archive
    stretch: Floats


def screen(archive: Archive, scale: Scale | Literal["auto"] = "auto", *, robust: bool = True) -> Screening:
    """Raises NotEstimableError if the relative scale is asked for, and the KPI's levels don't allow it."""
    levels, robust = scales.usable_levels(archive), robust and not archive.noiseless
    if scale == "relative" and archive.kpi not in levels:
        raise NotEstimableError(f"the levels of {archive.kpi} are unknown, or not clearly of one sign")
    options, reason = _options(archive, levels, scale)
    if reason == "fits_better" and archive.noiseless:
        options, reason = options[-1:], "not_comparable"
    try:
        chosen, other, model = _choose(options if robust else [o for o in options if _is_plain(o, archive)], robust)
    except (NotEstimableError, np.linalg.LinAlgError) as error:
        reason = "not_comparable" if reason == "fits_better" else reason
        return replace(_described(options[-1], archive, levels, reason), model_reason=str(error))

    screening, splits = _described(chosen, archive, levels, reason), find_splits(model, chosen.archive)
    if not robust:
        return _with_model(screening, model, splits)
    spread, selection = model_spread(_recent(model, chosen.archive, splits)), selection_factor(archive)
    if (factor := max(spread.factor, selection)) > 1:
        screening = replace(screening, archive=chosen.archive.noisier(factor))
        model = fit_model(screening.archive, robust=True)
        splits = find_splits(model, screening.archive)
    screening = _with_model(replace(screening, archive=replace(screening.archive, growth=spread.growth)), model, splits)
    assert screening.model is not None
    outliers = _outliers(model, [splits.fit] if splits.fit else screening.model.plausible_fits, chosen.stretch)
    screening = replace(screening, outliers=outliers, noise_factor=spread.factor, winners_only=selection > 1)

    def cleaned(option: _Option) -> Archive:
        noisier = option.archive.noisier(spread.factor)
        return noisier.only(~screening.discordant, robust=True, growth=spread.growth)

    return replace(
        screening,
        archive=cleaned(chosen),
        other_scale=cleaned(other) if other else None,
        with_outliers=chosen.archive.noisier(spread.factor),
    )


def for_forecasts(archive: Archive, screening: Screening) -> Screening:
    """The `screening` of this `archive` on the relative scale, if the KPI allows it and levels differ.

    A metric that adds up over time has a lower level in a young test, and smaller effects with it.
    """
    levels = scales.usable_levels(archive)
    if screening.scale == "relative" or archive.kpi not in levels or scales.are_even(archive, levels):
        return screening
    return screen(archive, "relative", robust=screening.archive.robust)


def _is_plain(option: _Option, archive: Archive) -> bool:
    """Whether it is one of the two plain scales, and not the absolute one weighted by the KPI's level."""
    return option.scale == "relative" or option.archive is archive


def _options(archive: Archive, levels: dict[str, Floats], scale: str) -> tuple[list[_Option], ScaleReason]:
    """The scales to try. The last is the one to take where they can't be compared."""
    as_given = _Option("absolute", archive, np.ones(len(archive.experiment)))
    if archive.kpi not in levels:
        return [as_given], "no_levels" if scale == "auto" else "configured"
    is_given = scale == "auto" and archive.kpi in archive.given_as_share
    if scale != "relative" and not is_given and scales.are_even(archive, levels):
        return [as_given], "even_levels" if scale == "auto" else "configured"
    stretch = archive.baselines[archive.kpi] / levels[archive.kpi]
    relative = _Option("relative", scales.relative(archive, levels), stretch)
    if scale == "relative" or is_given:
        return [relative], "given" if is_given else "configured"
    absolute = [_Option("absolute", scales.per_kpi_level(archive, levels), stretch), as_given]
    return (absolute, "configured") if scale == "absolute" else ([relative, *absolute], "fits_better")


def _choose(options: list[_Option], robust: bool) -> tuple[_Option, _Option | None, Model]:
    """The best option, the best on the other scale unless that is ruled out, and the former's model."""
    first = fit_model(options[0].archive, robust=robust)
    if len(options) == 1:
        return options[0], None, first
    likeliest = sorted(first.posterior.candidates, key=first.posterior.probability, reverse=True)
    shortlist, is_all = tuple(likeliest[: priors.SHORTLIST]), len(likeliest) <= priors.SHORTLIST
    models = [first] * is_all
    models += [fit_model(replace(option.archive, candidates=shortlist), robust=robust) for option in options[is_all:]]
    # With the Jacobian of each rescaling, so that all are densities of the KPI in its own units.
    evidence = [
        first.data.weight @ (model.best.log_densities + np.log(option.stretch[model.data.rows] / model.data.units[0]))
        + model.best.log_occam
        for option, model in zip(options, models, strict=True)
    ]
    # The relative scale stands until it is ruled out, so that a close call does not flip from week to week.
    is_open = np.array(evidence) > max(evidence) - priors.RULED_OUT
    best = 0 if is_open[0] and options[0].scale == "relative" else int(np.argmax(evidence))
    others = [index for index in np.flatnonzero(is_open) if options[index].scale != options[best].scale]
    model = models[best] if is_all else fit_model(options[best].archive, robust=robust) if best else first
    return options[best], options[max(others, key=evidence.__getitem__)] if others else None, model


def _described(option: _Option, archive: Archive, levels: dict[str, Floats], reason: ScaleReason) -> Screening:
    """A screening on this option's scale, with no model yet."""
    if option.scale == "relative":
        divisors = {metric: metric for metric in levels}
        return Screening(option.archive, "relative", reason, levels=levels, divisors=divisors)
    divisors = {} if option.archive is archive else dict.fromkeys(archive.metrics, archive.kpi)
    return Screening(option.archive, "absolute", reason, divisors=divisors)


def _recent(model: Model, archive: Archive, splits: Splits) -> Model:
    """Refitted to the trials since the last drift, if there is one."""
    if archive.day is None or not splits.drifts:
        return model
    return model.without(~(archive.day >= max(drift.since for drift in splits.drifts)), afresh=True)


def _with_model(screening: Screening, model: Model, splits: Splits) -> Screening:
    """Where areas differ, one in which a cause does nothing would refute it, so followers are sought within each."""
    archive, model = screening.archive, _recent(model, screening.archive, splits)

    def checked(own: Model) -> Model:
        return own if archive.noiseless else without_followers(own, archive)

    if not (covariate := splits.covariate):
        return replace(screening, model=checked(model), drifts=splits.drifts)
    areas, counted = [], model.by_trial(model.regression.weight) > 0
    for level in levels_with_trials(archive, covariate):
        if (trials := counted & (archive.covariates[covariate] == level)).sum() >= priors.FEWEST_TOGETHER:
            areas.append(Area(covariate, level, trials, checked(model.without(~trials, afresh=True))))
    driving = {name for area in areas for group in area.model.posterior.drivers for name in group}
    if followers := {name: own for area in areas for name, own in area.model.followers.items() if name not in driving}:
        model = replace(model.barring(followers), followers=followers)
    return replace(screening, model=model, drifts=splits.drifts, areas=areas)


def _outliers(model: Model, fits: list[SetFit], stretch: Floats) -> dict[int, Outlier]:
    """The trials that are very likely faulty, under any set of causes that is not ruled out.

    In a small archive a bystander may lead by chance, and a logging change in the cause would then pass unseen.
    """
    data, outliers, is_outage = model.data, {}, model.regression.suspicion.outage > 0.5
    trials = np.flatnonzero(data.rows)
    for fit in fits[::-1]:
        metrics = list(dict.fromkeys(name for term in fit.terms for name in model.terms.metrics[term]))
        expected = (data.effects[:, 0] + data.fitted[:, 0] - fit.residuals[0]) * data.units[0] / stretch[data.rows]
        t = fit.residuals[0] / np.sqrt(fit.variance[0])
        for index in np.flatnonzero(model.is_faulty(fit)):
            outliers[int(trials[index])] = Outlier(
                metrics, float(expected[index]), float(t[index]), bool(is_outage[index])
            )
    return outliers
