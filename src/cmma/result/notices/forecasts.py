"""What the forecast may warn of."""

from cmma.result.notices.template import Template

TEMPLATES: dict[str, Template] = {}
