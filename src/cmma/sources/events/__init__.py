"""Raw logs, joined to each unit's window: assignments with events, and search logs.

Assignments, events and the config's `[metrics.*]` go in. Unit rows come out, and take the path of `sources.units`.
`files` and `database` run the same SQL, which `rows` and `join` write.
"""
