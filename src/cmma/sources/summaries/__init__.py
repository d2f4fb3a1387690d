"""Rows that are summaries already: arms, comparisons, effects, lists of experiments, and vendors' exports.

A table goes in, and a `ExtractedRows` with arm moments, effects or facts about experiments comes out.
"""
