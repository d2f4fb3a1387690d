"""What a command tells Prefect, in a module that does not import it: settings that it reads once, and a tag."""

import os

# The demo has the default name, and its runs must not pass for the history of a user's first project.
DEMO_TAG = "cmma-demo"
_DEFAULTS = {
    # Nothing calls home.
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
    # With no server configured, a temporary one records the run. Its first start can be slow.
    "PREFECT_SERVER_EPHEMERAL_ENABLED": "true",
    "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "180",
}


def prepare_prefect(*, quiet: bool = False) -> None:
    """With `quiet`, Prefect's log goes to the UI alone. What the user has set is left as it is."""
    for name, value in _DEFAULTS.items():
        os.environ.setdefault(name, value)
    if quiet:
        os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
