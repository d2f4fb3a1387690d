"""What validation may note."""

from cmma.result.notices.template import Template

TEMPLATES: dict[str, Template] = {}
