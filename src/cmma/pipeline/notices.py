"""Which notices a result gets. `result.notices` has their words."""

from collections.abc import Iterator, Mapping, Sequence

from cmma.common.limits import FEWEST_EXPERIMENTS
from cmma.config import Config
from cmma.result.candidates import Candidate
from cmma.result.model import Discordant, Verdict
from cmma.result.notices import Notice, notice
from cmma.sources.extract import Extraction
from cmma.stats.archive import Archive
from cmma.stats.estimators.fit import ALPHA
from cmma.stats.lift import IMPROVEMENT
from cmma.stats.screen.screening import Screening
from cmma.stats.verdict.decision import Decision
from cmma.stats.verdict.routes import Routes


def on_screening(screening: Screening, discordant: Sequence[Discordant], verdict: Verdict) -> Iterator[Notice]:
    if verdict.with_discordant:
        trials = [f"{row['experiment']}/{row['arm']}" for row in discordant]
        yield notice("trials_discordant", trials=trials, **verdict.with_discordant.model_dump(mode="json"))
    if screening.areas:
        yield notice("areas_differ", covariate=screening.areas[0].covariate)
    if screening.noise_factor > 1:
        yield notice("noise_understated", factor=float(screening.noise_factor))
    if screening.winners_only:
        yield notice("only_significant_tests")


def on_routes(routes: Routes) -> Iterator[Notice]:
    return (notice("funnel_contradicted", first=first, second=second) for first, second in routes.contradicted)


def on_archive(archive: Archive) -> Iterator[Notice]:
    """What the sources lack."""
    if archive.noiseless:
        yield notice("no_standard_errors", kpi=archive.kpi)
    elif len(archive.correlations) > 1:
        yield notice("no_covariances")
    elif archive.lacks_covariances:
        yield notice("noise_correlation_assumed", correlation=archive.correlations[0])
    exact = [name for name in archive.candidates if archive.rows(name).any() and not archive.has_noise(name)]
    if exact and not archive.noiseless:
        yield notice("taken_as_exact", kpi=archive.kpi, metrics=exact)
    if (families := int(archive.family_number.max()) + 1) < FEWEST_EXPERIMENTS:
        yield notice("few_experiments", experiments=families, by_family=archive.family is not None)


def on_verdict(verdict: Verdict, candidates: Mapping[str, Candidate], archive: Archive) -> Iterator[Notice]:
    if verdict.stability and (flips := verdict.stability.flips):
        experiments = [flip.experiment for flip in flips]
        yield notice("fragile_verdict", experiments=experiments, by_family=archive.family is not None)
    largest_moves = {
        name: max(map(abs, candidate.effect_range)) / abs(float(archive.baselines[name]))
        for name in verdict.contenders
        if (candidate := candidates[name]).lift and candidate.effect_range
    }
    if short := {name: move for name, move in largest_moves.items() if move < IMPROVEMENT}:
        yield notice("extrapolation", largest_moves=short)
    for name in verdict.contenders:
        sensitivity = candidates[name].evidence.sensitivity
        for agreement in sensitivity.agreement if sensitivity else ():
            is_number = archive.covariates[agreement.covariate].dtype.kind == "f"  # text has its areas
            if is_number and agreement.p_value is not None and agreement.p_value < ALPHA:
                yield notice("slope_differs", metric=name, covariate=agreement.covariate)


def on_sources(config: Config, extraction: Extraction) -> Iterator[Notice]:
    """Experiments that left the sources since the last run, and what each cap does."""
    for code, experiments in (("experiments_vanished", extraction.vanished), ("experiments_kept", extraction.kept)):
        if experiments:
            yield notice(code, experiments=list(experiments))
    has_units = any(source.kind in ("units", "assignments") for source in config.sources)
    for metric, cap in config.caps.items():
        if metric in config.recipe.names:
            code = "capped" if has_units else "cap_unused"
            yield notice(code, metric=metric, quantile=cap.quantile, value=cap.value)


def assumptions(
    decision: Decision, routes: Routes, candidates: Mapping[str, Candidate], archive: Archive
) -> Iterator[Notice]:
    """What the reader has to vouch for."""
    leader, erasing = next(iter(decision.contenders), None), 0.0
    # The erasing correlation is of the fit alone, which says little of a candidate that has another driver beside it.
    if leader and len(decision.drivers) == 1 and (sensitivity := candidates[leader].evidence.sensitivity):
        erasing = sensitivity.erasing_correlation_for_significance
    covariates = list(archive.covariates)
    yield notice("key_assumption", kpi=archive.kpi, covariates=covariates, metric=leader, erasing_correlation=erasing)
    if routes.may_follow_kpi:
        yield notice("may_follow_kpi", kpi=archive.kpi, metrics=list(routes.may_follow_kpi))
