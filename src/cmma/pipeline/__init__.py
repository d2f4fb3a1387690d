"""The stages in their order, and a run that is stored. The tasks and `cmma.analyze` both call these.

A config goes in, and a `Result` comes out. Start at `stages`.
"""
