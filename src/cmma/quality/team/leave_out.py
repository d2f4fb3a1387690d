"""What `leave_out` names: whole experiments, or single trials as they are printed, such as exp-088/b."""

from collections.abc import Mapping, Sequence

from cmma.common.errors import InputError
from cmma.common.text import listing, suggestion
from cmma.config import Config
from cmma.quality.gather import Arm
from cmma.result.notices import Note, note


def unknown_names(config: Config, arms: Mapping[str, Sequence[Arm]]) -> list[Note]:
    """A note of the config's names that match nothing. One that an override gives is an error."""
    known = sorted({*arms, *(f"{name}/{arm.arm}" for name, own in arms.items() for arm in own if not arm.is_control)})
    unknown = sorted(set(config.leave_out).difference(known))
    if asked := next((name for name in unknown if config.overriding(name) == "leave_out"), None):
        hint = suggestion(asked, known) or f" There are {listing(known, 6)}."
        raise InputError(f'the override of leave_out names "{asked}", which is no experiment or trial.{hint}')
    return [note("unknown_experiment", len(unknown), names=unknown)] if unknown else []
