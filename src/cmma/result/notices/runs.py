"""What may be wrong with a run, and not with its data."""

from cmma.result.notices.template import Template

TEMPLATES: dict[str, Template] = {}
