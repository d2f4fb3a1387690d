"""Raw logs, joined to each unit's window: assignments with events, and search logs.

Assignments, events and the config's `[metrics.*]` go in. Unit rows come out, and take the path of `sources.units`.
Start at `read`. Files and databases run the same SQL, and differ only in `opening`, `shortcuts` and `measure`.
"""
