"""The extract stage: every kind of source becomes arm moments, or effects where it gives nothing more.

A config goes in, and rows in the workspace's tables come out. What has not changed since the last run is carried
over, not read again. Start at `extract`.
"""
