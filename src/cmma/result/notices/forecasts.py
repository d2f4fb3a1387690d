"""What the forecast may warn of."""

from cmma.result.notices.template import Template

TEMPLATES = {
    "age_unknown": Template(
        "A test's age is not allowed for, as the ages of past tests are unknown. An early effect may be novelty that "
        "fades, so give each test's start, or let a young test run its planned time.",
        section="forecasts",
    ),
}
