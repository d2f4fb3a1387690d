"""The ways a run or a fit can fail that are not bugs."""


class InputError(ValueError):
    """A fault in the config or the data. The message names the place and the mend."""


class NotEstimableError(ValueError):
    """The trials cannot support the fit that was asked for. The message says why."""


class PassingError(RuntimeError):
    """A fault that may be gone on the next try, such as a file being written or a dropped connection."""


class BlockedError(RuntimeError):
    """Something outside the config and the data stops the run: a lock, a full disk, a server."""


def is_disk_full(error: BaseException) -> bool:
    """By its text, because DuckDB's errors carry no number."""
    return any(sign in str(error) for sign in ("No space left", "quota exceeded", "File too large"))


KNOWN_FAULTS = (InputError, PassingError, BlockedError)
