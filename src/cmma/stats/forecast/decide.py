"""From a forecast to a call: 1 to ship, −1 to stop and 0 to wait. Throughout, `sign` is −1 if lower is better."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from cmma.common.limits import Z_95
from cmma.stats.forecast.ageing import Ageing, at_age
from cmma.stats.forecast.blend import BlendFit
from cmma.stats.forecast.predict import Prediction, predict
from cmma.stats.trials import Floats, Ints

# A mature test whose blend is significant needs its forecast to back the call only at odds of 3 to 1, at the usual z.
# Any other forecast has to pass z itself, as a young test will be looked at again.
_SURE_PER_Z = float(special.ndtri(0.75)) / Z_95
# The multiples of a test's traffic so far that are within reason.
MULTIPLES = (1.2, 1.5, 2, 3, 4, 6, 8, 10, 15, 20)


def chance_of_harm(prediction: Prediction, sign: int) -> Floats:
    """(K,), the posterior probability that the true effect makes the KPI worse."""
    return special.ndtr(-sign * prediction.estimate / prediction.se)


def calls(prediction: Prediction, sign: int, z: float) -> Ints:
    """(K,). A call needs evidence past `z`, and a forecast that backs it."""
    return (margin(prediction, sign, z) > 0).astype(np.intp) - (margin(prediction, -sign, z) > 0)


def margin(prediction: Prediction, sign: int, z: float) -> Floats:
    """(K,), in standard errors, how far each test is past what shipping needs. With −`sign`, what stopping needs."""
    (against_neutral, against_nothing), sure = (
        sign * prediction.evidence - z,
        sign * prediction.estimate / prediction.se,
    )
    backed = -np.inf if prediction.is_young else np.minimum(against_nothing, sure - _SURE_PER_Z * z)
    return np.minimum(against_neutral, np.maximum(sure - z, backed))


def traffic_to_settle(
    blend: BlendFit, effects: Floats, noise: Floats, z: float, sign: int, ages: Sequence[Ageing], age: float
) -> tuple[float, int]:
    """The least multiple of one test's traffic that would give a call if its forecast holds, and that call.

    `effects` is (1, m) and `noise` (1, m, m). The test ages with its traffic. Without such a multiple it is infinite.
    """
    now = at_age(ages, age)
    guesses = predict(blend, effects, noise, z, sign, now).guesses
    luck = effects - now.offset - guesses @ now.slopes.T
    for multiple in MULTIPLES:
        then = at_age(ages, age * multiple)
        expected = then.offset + guesses @ then.slopes.T + luck / multiple
        if call := calls(predict(blend, expected, noise / multiple, z, sign, then), sign, z)[0]:
            return multiple, int(call)
    return np.inf, 0


def guardrail_room(effect: float, se: float, level: float, largest: float, sign: int) -> float:
    """In standard errors, how far the harm lies within the `largest` share of the control's `level` to accept.

    The guardrail holds past 1.96, and is broken below −1.96. The limit moves with the control's own noise.
    """
    limit = 1 - sign * np.sign(level) * largest
    return float((largest * abs(level) + sign * effect) / max(se * np.sqrt((1 + limit**2) / 2), 1e-300))
