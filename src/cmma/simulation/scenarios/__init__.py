"""The scenarios of the study, each with its targets.

A random generator goes in to a scenario's replicate, and its measures come out.
"""
