"""The scenarios of the study, each with its targets.

A random generator goes in to a scenario's replicate, and its measures come out.
"""

from cmma.simulation.scenarios import ages, clean, company, derived, forecasts, impact, next_steps, replay, rough, store

# By the key of the table that shows their targets.
GROUPS = {
    "targets": (*clean.SCENARIOS, *derived.SCENARIOS),
    "rough": rough.SCENARIOS,
    "drivers": store.SCENARIOS,
    "routes": company.SCENARIOS,
    "forecasts": forecasts.SCENARIOS,
    "decisions": ages.SCENARIOS,
    "impact": impact.SCENARIOS,
    "replay": replay.SCENARIOS,
    "next-steps": next_steps.SCENARIOS,
}
SCENARIOS = tuple(scenario for group in GROUPS.values() for scenario in group)
