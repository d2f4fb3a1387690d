"""From a posterior to a call: 1 to ship, −1 to stop and 0 to wait. Throughout, `sign` is −1 if lower is better."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy import optimize, special

from cmma.common.limits import Z_95
from cmma.stats.forecast.ageing import Ageing, at_age
from cmma.stats.forecast.blend import BlendFit, matrix_root
from cmma.stats.forecast.posterior import Posterior, Tests, predict
from cmma.stats.model.correlations import to_correlation
from cmma.stats.trials import Floats, Ints

Flag = Literal["unusual", "contradicted"]
# The multiples of a test's traffic so far that are within reason.
MULTIPLES = (1.2, 1.5, 2, 3, 4, 6, 8, 10, 15, 20)
# A test is unlike the past ones if it lies this many times as far out as any did, and further than noise explains.
_FAR, _BY_CHANCE = 1.5, 0.001
# A measured KPI contradicts the candidates if they give one so far out on its side less than this chance.
_CONTRADICTION = 0.005
_LEAST_RELIABILITY = 0.25
# A planned test is to be decided with this chance, over so many draws, with traffic up to this log multiple.
_POWER, _DRAWS, _WIDEST = 0.8, 256, 12


def calls(posterior: Posterior, sign: int, z: float) -> Ints:
    """(K,). A test ships when its posterior is past `z`, and stops on the mirror of that."""
    return (posterior.z_score(sign) > z).astype(np.intp) - (posterior.z_score(-sign) > z)


def flag_of(tests: Tests, effects: Floats, posterior: Posterior) -> Flag | None:
    """The label of one test that is unlike past ones, whose `effects` are (1, m). It changes no decision."""
    candidates = np.isfinite(effects[0, 1:]).sum()
    limit = max(_FAR * tests.blend.reach, special.chdtri(max(candidates, 1), _BY_CHANCE) ** 0.5)
    is_surprise = abs(posterior.rank_of_measured[0] - 0.5) > 0.5 - _CONTRADICTION
    if tests.moves(effects).distance[0] > limit or (is_surprise and not candidates):
        return "unusual"
    return "contradicted" if is_surprise else None


def traffic_to_settle(
    blend: BlendFit,
    effects: Floats,
    noise: Floats,
    area: str | None,
    ages: Sequence[Ageing],
    age: float,
    sign: int,
    z: float,
) -> tuple[float, int]:
    """The least multiple of one test's traffic that would give a call if its forecast holds, and that call.

    `effects` is (1, m) and `noise` (1, m, m). The test ages with its traffic. Without such a multiple it is infinite.
    """
    now = at_age(ages, age)
    tests = Tests(blend, effects, noise, [area], now)
    moves = tests.moves(effects)
    guesses = tests.guesses(moves, tests.posterior(moves), tests.coef)
    luck = effects - now.offset - guesses @ now.slopes.T
    for multiple in MULTIPLES:
        then = at_age(ages, age * multiple)
        expected = then.offset + guesses @ then.slopes.T + luck / multiple
        if call := calls(predict(blend, expected, noise / multiple, [area], then), sign, z)[0]:
            return multiple, int(call)
    return np.inf, 0


def guardrail_room(effect: float, se: float, level: float, largest: float, sign: int) -> float:
    """In standard errors, how far the harm lies within the `largest` share of the control's `level` to accept.

    The guardrail holds past 1.96, and is broken below −1.96. The limit moves with the control's own noise.
    """
    limit = 1 - sign * np.sign(level) * largest
    return float((largest * abs(level) + sign * effect) / (se * np.sqrt((1 + limit**2) / 2)))


def unshrunk(blend: BlendFit, posterior: Posterior) -> tuple[Floats, Floats]:
    """(K,) estimates and standard errors, without the pull towards the usual test.

    A guardrail is there for the rare test that does harm, which a posterior would take for a more usual one. Where the
    candidates tell little, the interval is twice as wide as the spread of past tests.
    """
    variance = (np.subtract(*posterior.interval) / (2 * Z_95)) ** 2  # its own is swamped by its tails
    reliability = np.maximum(1 - variance / blend.covariance[0, 0], _LEAST_RELIABILITY)
    return blend.mean[0] + (posterior.estimate - blend.mean[0]) / reliability, np.sqrt(variance / reliability)


def traffic_for_power(blend: BlendFit, true: Floats, z: float) -> tuple[float, float]:
    """The multiples of a typical test's traffic at which one with these `true` effects (m,) gets the right call.

    The first is on the KPI alone, and the second with the forecast. Each is infinite if no traffic is enough.
    """
    from scipy.stats import qmc  # it takes a second to load

    with np.errstate(divide="ignore"):
        on_kpi = blend.noise[0, 0] * ((z + special.ndtri(_POWER)) / true[0]) ** 2
    root = matrix_root(to_correlation(blend.noise)) * np.sqrt(blend.noise.diagonal())[:, None]
    draws = special.ndtri(qmc.Sobol(len(true), rng=0).random(_DRAWS)) @ root.T

    def spare_power(log_multiple: float) -> float:
        tests = Tests(blend, true[None], blend.noise[None] / np.exp(log_multiple))
        posterior = tests.posterior(tests.moves(true + draws / np.exp(log_multiple / 2)))
        return float(np.quantile(np.clip(posterior.z_score(int(np.sign(true[0]))), -99, 99), 1 - _POWER) - z)

    if not true[0] or spare_power(_WIDEST) < 0:
        return on_kpi, np.inf
    return on_kpi, np.exp(optimize.brentq(spare_power, -_WIDEST, _WIDEST, xtol=0.01)) if spare_power(
        -_WIDEST
    ) < 0 else 0
