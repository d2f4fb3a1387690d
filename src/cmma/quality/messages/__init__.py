"""The wording of what the readers note, by its reason."""

from cmma.quality.messages import events, tables, units

MESSAGES = tables.MESSAGES | units.MESSAGES | events.MESSAGES
