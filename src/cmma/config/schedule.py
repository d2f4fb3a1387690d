"""When a weekly run is overdue."""

from datetime import UTC, datetime, timedelta
from itertools import pairwise

from cronsim import CronSim, CronSimError

from cmma.common.errors import InputError
from cmma.config.model import Config

_USUAL_GRACE = timedelta(hours=6)


def longest_wait(config: Config) -> timedelta:
    """The schedule's longest gap between two runs, and some grace."""
    try:
        times = CronSim(config.schedule.cron, datetime(2024, 1, 1, tzinfo=UTC))
        gap = max(after - before for before, after in pairwise([next(times) for _ in range(400)]))
    except (CronSimError, StopIteration):
        raise InputError(f'{config.label}, schedule, cron: "{config.schedule.cron}" is not a cron line.') from None
    hours = config.alerts and config.alerts.overdue_hours
    return gap + (timedelta(hours=hours) if hours else min(_USUAL_GRACE, gap))
