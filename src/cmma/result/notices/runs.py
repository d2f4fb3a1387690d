"""What may be wrong with a run, and not with its data."""

from cmma.result.notices.template import Template

TEMPLATES = {
    "state_lost": Template(
        'The Prefect server knows an earlier weekly run of "{name}", and {output} has none. If that was another '
        "project, give this one its own `name`. Otherwise state is being lost: this run has no history, and can raise "
        "no alert. On workers without a lasting disk, set `output` to a bucket.",
        "alert",
        None,
    ),
}
