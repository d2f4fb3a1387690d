"""What `leave_out` names: whole experiments, or single trials as they are printed, such as exp-088/b."""

import pandas as pd

from cmma.common.errors import InputError
from cmma.common.text import listing, suggestion
from cmma.config import Config
from cmma.quality.notes import note
from cmma.result.notices import Note


def left_out_trials(config: Config, arms: pd.DataFrame) -> pd.DataFrame:
    """The exclusion of each treatment among `arms` that is named by itself."""
    treatments = arms[~arms["is_control"].fillna(False)]
    is_named = [
        f"{experiment}/{arm}" in config.leave_out
        for experiment, arm in zip(treatments["experiment"], treatments["arm"], strict=True)
    ]
    return treatments.loc[is_named, ["experiment", "arm"]].assign(reason="left_out", detail="named in leave_out")


def unknown_names(config: Config, arms: pd.DataFrame) -> list[Note]:
    """A note of the config's names that match nothing. One that an override gives is an error."""
    treatments = arms[~arms["is_control"].fillna(False)]
    known = sorted({*arms["experiment"], *(treatments["experiment"] + "/" + treatments["arm"])})
    unknown = sorted(set(config.leave_out).difference(known))
    if asked := next((name for name in unknown if config.overriding(name) == "leave_out"), None):
        hint = suggestion(asked, known) or f" There are {listing(known, 6)}."
        raise InputError(f'the override of leave_out names "{asked}", which is no experiment or trial.{hint}')
    message = f"leave_out names {listing(unknown)}, which no source has."
    return [note("unknown_experiment", unknown, message)] if unknown else []
