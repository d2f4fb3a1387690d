"""The ways a run or a fit can fail that are not bugs."""

from collections.abc import Mapping
from typing import Any

from cmma.common.text import toml_lines


class InputError(ValueError):
    """A fault in the config or the data. The message names the place and the mend."""


class EmptyTableError(InputError):
    """A file has no rows to read. Among other files, it is passed over with a note."""


def no_rows(label: str) -> EmptyTableError:
    return EmptyTableError(f"{label}: there are no rows. Export it again.")


class AmbiguityError(InputError):
    """The file can be read in more than one way. `cmma init` tries `settings`, the likeliest way, on its source."""

    def __init__(self, message: str, label: str = "", settings: Mapping[str, Any] | None = None) -> None:
        super().__init__(message)
        self.label, self.settings = label, dict(settings or {})


def ambiguous(label: str, problem: str, *choices: tuple[str, Mapping[str, Any]]) -> AmbiguityError:
    """Each choice is a condition in words and the settings for it, the likeliest first."""
    mends = (f"If {when}, set {' and '.join(toml_lines(settings))} on its source." for when, settings in choices)
    return AmbiguityError(f"{label}: {problem}. {' '.join(mends)}", label, choices[0][1])


class DamagedError(InputError):
    """The warehouse is missing or can't be read. `cmma history --repair` rebuilds it."""


class NotEstimableError(ValueError):
    """The trials cannot support the fit that was asked for. The message says why."""


class PassingError(RuntimeError):
    """A fault that may be gone on the next try, such as a file being written or a dropped connection."""


def changed_meanwhile(label: str) -> PassingError:
    return PassingError(f"{label} changed while it was being read. Run again once it is written.")


class BlockedError(RuntimeError):
    """Something outside the config and the data stops the run: a lock, a full disk, a server."""


class OvertakenError(BlockedError):
    """Another run committed to the bucket first, so this one stored nothing."""


def is_disk_full(error: BaseException) -> bool:
    """By its text, because DuckDB's errors carry no number."""
    return any(sign in str(error) for sign in ("No space left", "quota exceeded", "File too large"))


KNOWN_FAULTS = (InputError, PassingError, BlockedError)


def safe_text(error: Exception) -> str:
    """Of an unexpected error only the kind, as its text may hold a secret."""
    return str(error) if isinstance(error, KNOWN_FAULTS) else type(error).__name__
