"""Choosing the scale, setting discordant trials aside, and allowing for understated noise, in that order."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from cmma.common.errors import NotEstimableError
from cmma.stats.archive import Archive
from cmma.stats.screen import scale as scales
from cmma.stats.screen.discord import Discord, find_discord
from cmma.stats.screen.spread import selection_factor
from cmma.stats.trials import Floats, Mask

Scale = Literal["absolute", "relative"]
ScaleReason = Literal["configured", "no_levels", "even_levels", "not_comparable", "fits_better", "given"]

# The factor on the noise is itself an estimate, so a benefit has to hold at this much more.
_CAUTION = 1.15
# A scale whose log-likelihood is less than this behind the chosen one's is not ruled out.
_RULED_OUT = 3.0


@dataclass(frozen=True)
class Screening:
    """An archive made ready for the verdict.

    Attributes:
        archive: What the verdict rests on.
        unscreened: All trials on the same scale, as `robust = false` would have them.
        levels: What each metric's effects were divided by, on the relative scale.
        discord: The prediction that trials were held against, if there is one. Its `expected` is in each trial's units.
        noise_factor: What the stated variances were multiplied by.
        winners_only: Whether the archive seems to hold only significant trials.
        divisors: For each metric that `archive` has rescaled, the metric whose level divides it.
        other_scale: `archive` on the scale that was not chosen, where the trials don't rule that out.
    """

    archive: Archive
    unscreened: Archive
    scale: Scale
    scale_reason: ScaleReason
    levels: dict[str, Floats] = field(default_factory=dict)
    discord: Discord | None = None
    noise_factor: float = 1.0
    winners_only: bool = False
    divisors: dict[str, str] = field(default_factory=dict)
    other_scale: Archive | None = None

    @property
    def discordant(self) -> Mask:
        return self.discord.discordant if self.discord else np.zeros(len(self.archive.experiment), dtype=bool)


@dataclass(frozen=True)
class _Option:
    """`stretch` is what the effects on the KPI were multiplied by."""

    scale: Scale
    archive: Archive
    stretch: Floats
    discord: Discord | None = None

    @property
    def log_likelihood(self) -> float:
        """In the KPI's own units, so that scales can be compared."""
        if self.discord is None:
            return -np.inf
        return float(self.discord.log_likelihoods.sum() + np.log(self.stretch[self.archive.rows()]).sum())


def screen(archive: Archive, scale: Scale | Literal["auto"] = "auto", *, robust: bool = True) -> Screening:
    """Raises NotEstimableError if the relative scale is asked for, and the KPI's levels don't allow it."""
    levels = scales.usable_levels(archive)
    if scale == "relative" and archive.kpi not in levels:
        raise NotEstimableError(f"the levels of {archive.kpi} are unknown, or not clearly of one sign")
    options, reason = _options(archive, levels, scale)
    if (robust or reason == "fits_better") and not archive.noiseless:
        options = [_with_discord(option) for option in options]
    chosen = max(options, key=lambda option: option.log_likelihood)
    if chosen.discord is None:
        chosen, reason = options[-1], "not_comparable" if reason == "fits_better" else reason
    is_relative = chosen.scale == "relative"
    unscreened = chosen.archive if is_relative else archive
    plain = Screening(unscreened, unscreened, chosen.scale, reason, levels if is_relative else {})
    if is_relative:
        plain = replace(plain, divisors={metric: metric for metric in levels})
    if not robust or archive.noiseless:
        return plain
    if (discord := chosen.discord) is None:
        return replace(plain, archive=replace(unscreened, robust=True))

    selection = selection_factor(archive)
    if not is_relative and chosen.archive is not archive:
        plain = replace(plain, divisors=dict.fromkeys(archive.metrics, archive.kpi))
    others = (one for one in options if one.scale != chosen.scale)
    other = max(others, key=lambda option: option.log_likelihood, default=None)
    if other and other.log_likelihood > chosen.log_likelihood - _RULED_OUT:
        plain = replace(plain, other_scale=_ready(other, selection))
    return replace(
        plain,
        archive=_ready(chosen, selection),
        discord=replace(discord, expected=discord.expected / chosen.stretch),
        noise_factor=discord.spread.factor,
        winners_only=selection > 1,
    )


def _ready(option: _Option, selection: float) -> Archive:
    """Without its discordant trials, and with the noise that the others show."""
    assert option.discord is not None
    discord, spread = option.discord, option.discord.spread
    suspected = max(spread.suspected, selection)
    return replace(
        option.archive.only(~discord.discordant).noisier(spread.factor),
        robust=True,
        growth=spread.growth,
        far_out=discord.far_out if discord.far_out.any() else None,
        cautious_factor=_CAUTION * suspected / spread.factor if suspected > 1 else 1.0,
    )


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


def _with_discord(option: _Option) -> _Option:
    with suppress(NotEstimableError, np.linalg.LinAlgError):
        return replace(option, discord=find_discord(option.archive))
    return option
