"""Noticing a standard error given as a standard deviation, or the other way round, from how the means scatter."""

from cmma.common.errors import InputError, ambiguous
from cmma.common.text import quoted
from cmma.sources.cache import SourceStore
from cmma.sources.roles import usual_roles
from cmma.store.queries import Connection, literal, query
from cmma.tables.table import Column

# No real experiments move every metric by most of a standard deviation among units, nor stay far stiller than noise.
_LIKE_NOISE, _LEVELS_LIKE_NOISE, _TOO_STILL = 0.5, 0.25, 0.05


def check_spreads(db: Connection, store: SourceStore) -> None:
    """Raise if the means' scatter shows that a source's spreads are of the other kind."""
    source = store.source
    if not source.traits.figures or source.traits.gives_effects or source.spread_checked:
        return
    scatter = db.execute(query("extract/arm_scatter", source=literal(store.id))).df()
    if len(scatter) < 2:
        return
    if ((scatter["as_errors"] > _LIKE_NOISE) & (scatter["among_experiments"] > _LEVELS_LIKE_NOISE)).all():
        swaps, seems = {"sd": "se", "variance": "se_squared"}, "the spread of each mean, and not that among units"
        sign = "means differ by as much as"
    elif (scatter["as_given"] < _TOO_STILL).all():
        swaps, seems = {"se": "sd"}, "the spread among units, and not that of each mean"
        sign = "arms differ by far less than"
    else:
        return
    headers = [Column(name, name) for name in sorted({name for names in store.offers.values() for name in names})]
    for role, other in swaps.items():
        roles = [role + suffix for suffix in source.traits.suffixes]
        usual = {name: column.name for name, column in usual_roles(headers, roles).items()} | source.columns
        if usual.keys() >= set(roles):
            raise ambiguous(
                source.location,
                f"for every metric, {sign} {quoted(usual[name] for name in roles)}, so that seems to be {seems}",
                ("so", {"columns": {name.replace(role, other, 1): usual[name] for name in roles}}),
                ("it is right as it is", {"spread_checked": True}),
            )
    raise InputError(
        f"{source.location}: for every metric, {sign} their spread, so that seems to be {seems}. Rename those columns, "
        "as from sd to se. If they are right as they are, set spread_checked = true on its source."
    )
