"""Logs of what units did, such as search logs.

A log goes in, and metrics for each unit come out, which then take the path of unit rows.
"""
