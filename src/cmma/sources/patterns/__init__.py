"""Candidates by pattern: the metrics that each source has, as its headers, rows and first cells show them."""
