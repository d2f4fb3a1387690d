"""What the forecast may warn of."""

from cmma.result.notices.template import Template

_AGELESS = (
    "A test's age is not allowed for, as {}. An early effect may be novelty that fades, so let a young test run its "
    "planned time."
)

TEMPLATES = {
    "too_few_snapshots": Template(_AGELESS.format("too few past tests have snapshots"), section="forecasts"),
    "age_unknown": Template(
        _AGELESS.format("there is no start or snapshot for {experiments:some}"), section="forecasts"
    ),
}
