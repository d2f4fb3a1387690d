"""The wording of one reason for a note."""

from typing import Literal, NamedTuple


class Message(NamedTuple):
    """`text` may use {count}, {share}, {metric}, {experiments} and {files}.

    A routine note is the normal case, and no cause for a warning. A prominent one belongs on the report's first screen.
    """

    text: str
    rank: Literal["routine", "warning", "prominent"] = "warning"
