"""The one sign that a metric comes out on top because it follows the KPI, which the model can't see."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from cmma.common.errors import NotEstimableError
from cmma.stats.archive import Archive
from cmma.stats.estimators.corrected import fit_corrected
from cmma.stats.estimators.fit import Estimate, combine
from cmma.stats.model import priors


def is_upstream(archive: Archive, rival: str, field: Sequence[str], beaten: int) -> bool:
    """Whether a beaten rival looks like the KPI's cause, with the leader of the `field` as its consequence.

    If rival → KPI → leader, the rival keeps a link to the KPI beside the leader, and none to the leader beside the
    KPI. If the leader is the cause, it is the other way round. The two squared scores compare these chains, with the
    other contenders held fixed. The strongest of many `beaten` rivals has a link by chance, so it has to show more.
    """
    leader, *others = field
    lead = priors.CHAIN_CHI2 + 2 * np.log(max(beaten / 2, 1))
    to_kpi = _slope(archive, archive.kpi, [rival, *field])
    if not (to_kpi and to_kpi.value > 0 and to_kpi.z**2 > lead):
        return False
    to_leader = _slope(archive, leader, [rival, archive.kpi, *others])
    return bool(to_leader and to_leader.p_value > priors.CHAIN_LEVEL and to_kpi.z**2 - to_leader.z**2 > lead)


def _slope(archive: Archive, outcome: str, terms: Sequence[str]) -> Estimate | None:
    """Of the first term, and above 0 where improving it goes with improving the outcome."""
    with suppress(NotEstimableError, np.linalg.LinAlgError):
        trials = archive.trials(terms, archive.correlations[0], outcome=None if outcome == archive.kpi else outcome)
        fit = fit_corrected(trials)
        return combine(fit, np.eye(len(terms))[0] * archive.sign(terms[0]) * archive.sign(outcome))
    return None
