"""Bringing a result that an earlier release stored up to date, as it loads. Nothing else knows of such results.

It only adds keys. A key that has a plain default in the model needs nothing here.
"""

import re
from typing import Any

import numpy as np

from cmma.result.notices import TEMPLATES
from cmma.stats.forecast.blend import DIRECT_VARIANCES, t_mixture
from cmma.stats.forecast.tails import USUAL_SIZES
from cmma.stats.model.priors import EFFECT_DF

# Before 0.6.0 a notice was stored as its sentence alone. These are the openings that each code had.
_OPENINGS = {
    "trials_lost": "Over a fifth of the trials",
    "trials_discordant": r"[\d,]+ trials? that the others don't predict",
    "noise_understated": "Trials scatter",
    "only_significant_tests": "The archive seems to hold only significant",
    "no_standard_errors": "The sources give no standard errors",
    "no_covariances": "The sources lack covariances",
    "noise_correlation_assumed": "Where the sources",
    "taken_as_exact": "There is no standard error",
    "few_experiments": "There are only",
    "fragile_verdict": "The verdict is fragile",
    "extrapolation": "A 10% improvement",
    "slope_differs": r"What (?:metric (?=[\d.]+ ))?(?P<metric>.*) is worth differs",
    "experiments_kept": r"[\d,]+ experiments? kept from the warehouse",
    "key_assumption": "No data can verify",
}


def migrate(stored: Any) -> Any:
    """The contents of a result.json of any release, as this release has them."""
    if not isinstance(stored, dict) or not {"warnings", "caveats"} <= stored.keys():
        return stored
    if isinstance(blend := stored.get("blend"), dict):
        stored = stored | {"blend": blend | {"fits": [_with_link(fit) for fit in blend["fits"]]}}
    if "notices" in stored:
        return stored
    sentences = dict.fromkeys([*stored["warnings"], *stored["caveats"]])
    added: dict[str, Any] = {"notices": [_notice(text, stored) for text in sentences]}
    if "impact" not in stored:
        added["impact_reason"] = f"cmma {stored['provenance']['version']} stored this result. Run the analysis again"
    if blend := stored.get("blend"):
        # One blend for each assumed noise correlation, as before 0.3.0, is not enough to forecast from.
        factor = stored["noise_factor"] if len(blend["fits"]) == 1 else None
        added["blend"] = {"noise_factor": factor} | blend
    added["forecasts"] = [_with_decision(forecast) for forecast in stored.get("forecasts", ())]
    added["track_record"] = [
        track | {"forecast": _with_decision(track["forecast"])} for track in stored.get("track_record", ())
    ]
    return stored | added


def _with_link(fit: dict[str, Any]) -> dict[str, Any]:
    """Before 0.6.0 a blend had its slopes and the variance of direct effects only within its covariance."""
    if "coef" in fit:
        return fit
    units = np.sqrt(np.diag(fit["covariance"]) + np.diag(fit["noise"]))
    covariance = fit["covariance"] / np.outer(units, units)
    slopes = np.linalg.pinv(covariance[1:, 1:], hermitian=True) @ covariance[0, 1:]
    direct = t_mixture(DIRECT_VARIANCES, max(covariance[0, 0] - slopes @ covariance[0, 1:], 0) / 2, EFFECT_DF)
    coef = [fit["mean"][0], *(slopes * units[0] / units[1:])]
    return fit | {"coef": coef, "chances": np.outer(USUAL_SIZES, direct)}


def _with_decision(forecast: dict[str, Any]) -> dict[str, Any]:
    """Before 0.4.0 a forecast had `ship` alone."""
    why = "An earlier release made this call, and kept no reason."
    return {"decision": "ship" if forecast["ship"] else "wait", "why": why} | forecast


def _notice(text: str, stored: dict[str, Any]) -> dict[str, Any]:
    rank = "warning" if text not in stored["caveats"] else "prominent" if text in stored["warnings"] else "assumption"
    notice: dict[str, Any] = {"code": "other", "values": {}, "rank": rank, "section": None, "message": text}
    for note in stored["quality"]["notes"]:
        if text.startswith(note["message"]):
            return notice | {"code": note["reason"], "section": "data-quality"}
    for code, opening in _OPENINGS.items():
        if match := re.match(opening, text):
            template, leader = TEMPLATES[code], next(iter(stored["verdict"]["contenders"]), None)
            values = {"metric": leader} | match.groupdict() if template.section == "candidate" else {}
            return notice | {"code": code, "values": values, "rank": template.rank, "section": template.section}
    return notice
