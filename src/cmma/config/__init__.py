"""cmma.toml: its keys, the kinds of source, and clear errors for its faults.

A path or a mapping goes in, and a frozen, validated `Config` comes out.
"""

from cmma.config.load import chosen_overrides, load_config
from cmma.config.model import Config
from cmma.config.sections import Alerts, Cap, Engine, Metric, Quality, Schedule, Source

__all__ = [
    "Alerts",
    "Cap",
    "Config",
    "Engine",
    "Metric",
    "Quality",
    "Schedule",
    "Source",
    "chosen_overrides",
    "load_config",
]
