"""Two ways in which a metric can come out on top without being the cause, and the signs of each."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from cmma.common.errors import NotEstimableError
from cmma.stats.archive import Archive
from cmma.stats.estimators.corrected import fit_corrected
from cmma.stats.estimators.fit import Estimate, combine

_LEVEL = 0.01
# How far one chain's squared score must lead. In the study, this turns about 2% of true winners into ties.
_CHAIN = 3.0


def noisy_causes(archive: Archive, leader: str, unranked: Sequence[str]) -> list[str]:
    """The candidates that were too noisy to show a benefit, and that `leader` may merely be following.

    Such a candidate's true effects go along with the leader's, which is a far stronger test than its own Q, and the
    leader's link to the KPI does not hold up beside it.
    """
    found = []
    for name in (name for name in unranked if not archive.why_unrankable(name)):
        along = [_slope(archive, name, [leader], rho) for rho in archive.correlations]
        if all(slope and slope.value > 0 and slope.p_value < _LEVEL / len(unranked) for slope in along):
            beside = [_slope(archive, archive.kpi, [leader, name], rho) for rho in archive.correlations]
            if not all(slope and slope.positive for slope in beside):
                found.append(name)
    return found


def is_upstream(archive: Archive, rival: str, field: Sequence[str], correlation: float, beaten: int) -> bool:
    """Whether a beaten rival looks like the KPI's cause, with the leader of the `field` as its consequence.

    If rival → KPI → leader, the rival keeps a link to the KPI beside the leader, and none to the leader beside the
    KPI. If the leader is the cause, it is the other way round. The two squared scores compare these chains, with the
    other contenders held fixed. The strongest of many `beaten` rivals has a link by chance, so it has to show more.
    """
    leader, *others = field
    lead = _CHAIN + 2 * np.log(max(beaten / 2, 1))
    to_kpi = _slope(archive, archive.kpi, [rival, *field], correlation)
    if not (to_kpi and to_kpi.value > 0 and to_kpi.z**2 > lead):
        return False
    to_leader = _slope(archive, leader, [rival, archive.kpi, *others], correlation)
    return bool(to_leader and to_leader.p_value > _LEVEL and to_kpi.z**2 - to_leader.z**2 > lead)


def _slope(archive: Archive, outcome: str, terms: Sequence[str], correlation: float) -> Estimate | None:
    """Of the first term, and above 0 where improving it goes with improving the outcome."""
    with suppress(NotEstimableError, np.linalg.LinAlgError):
        fit = fit_corrected(archive.trials(terms, correlation, outcome=None if outcome == archive.kpi else outcome))
        return combine(fit, np.eye(len(terms))[0] * archive.sign(terms[0]) * archive.sign(outcome))
    return None
