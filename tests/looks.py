"""What passed validation, as frames."""


def kept_and_early(analysis, validation):
    """The final moments, in the layout of `kept_moments`, and the early ones with `age_bucket` and `age`."""
    kept, early = (analysis.db.sql(f"from {name} order by all").df() for name in ("kept_moments", "early_moments"))
    return kept, early.rename(columns={"rung": "age_bucket"})
