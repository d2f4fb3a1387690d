"""What each metric is worth, and a what-if for changes in them."""

from cmma.common.terms import metric_of
from cmma.common.text import in_prose
from cmma.report.blocks import Block, Bullets, Calculator, Figures, Heading, Section, Table, Text
from cmma.report.figures.forest import gains
from cmma.result.model import Result
from cmma.result.wording import area_columns, driver_columns, featured, how_to_read_drivers, the_rest, what_a_swing_is
from cmma.stats.estimators.fit import critical_value

_PLAIN = {
    "Driver": "Metric",
    "Holds a direct cause": "Chance that it is a direct cause",
    "Lift held fixed": "Gain if 10% better",
    "Lift": "Gain if 10% better",
}


def worth(result: Result) -> list[Section]:
    """One section, or none if there is nothing to show."""
    blocks: list[Block] = []
    if result.areas:
        blocks.append(Table.of(columns := area_columns(result), left=2 + ("Driver" in columns)))
    elif result.drivers:
        columns = {_PLAIN.get(title, title): cells for title, cells in driver_columns(result).items()}
        aside = f"{how_to_read_drivers(result)} {what_a_swing_is(result)}".strip()
        blocks += [Table.of(columns, left=1), Text(aside, "aside")]
    blocks += filter(None, [_what_if(result)])
    if figure := None if result.areas else gains(result):
        blocks.append(Figures([figure]))
    names = [name for name in featured(result) if name not in result.verdict.contenders]
    others, rest = [(name, result.candidates[name].explanation) for name in names], the_rest(result)
    if others := others + [("", rest)] * bool(rest):
        title = "Why not the others" if result.verdict.contenders else "The candidates"
        blocks += [Heading(title), Bullets(others, {rest: "all-candidates"})]
    return [Section("worth", "What each metric is worth", blocks)] if blocks else []


def _what_if(result: Result) -> Calculator | None:
    """What `total_change` needs, for the drivers and the steps that lead to them."""
    drivers = [name for driver in result.drivers for name in driver.metrics]
    if not ((slopes := result.slopes) and drivers):
        return None
    names = [*drivers, *(name for name, own in result.candidates.items() if own.route == "upstream")]
    moving = {*names, *result.steps, *(cause for step in result.steps.values() for cause in step.terms)}
    used = [index for index, term in enumerate(slopes.terms) if metric_of(term) in moving]
    terms, baselines = [slopes.terms[index] for index in used], result.baselines
    model = {
        "kpi": in_prose(result.kpi),
        "level": abs(baselines.get(result.kpi, 0)),
        "inputs": [
            [name, abs(baselines.get(name, 0)) / 100 or 1, result.candidates[name].effect_range] for name in names
        ],
        "drivers": drivers,
        "owners": list(map(metric_of, terms)),
        "levels": [baselines.get(term) for term in terms],
        "coef": [slopes.coef[index] for index in used],
        "cov": [[slopes.cov[row][column] for column in used] for row in used],
        "t": critical_value(slopes.df),
        "steps": [[name, step.model_dump()] for name, step in result.steps.items()],
    }
    intro = "What if? Type the changes that you expect, with a minus sign for a fall."
    intro += " Later steps of a funnel follow, unless you fill them in." * bool(result.steps)
    intro += f" The answer is an average over every {result.areas[0].covariate}." if result.areas else ""
    fields = [(name, "%" if baselines.get(name) else "in its own units") for name in names]
    return Calculator("what-if", "number", fields, model, intro)
