"""Rows that are summaries already: arms, comparisons, effects, lists of experiments, and vendors' exports.

A table goes in, and `ExtractedRows` with arm moments, effects or facts about experiments come out.
"""
