"""The report, as an HTML page and as Markdown for Prefect's artifacts.

A `Result` alone goes in, so a stored run can be shown again. It becomes sections of plain-text blocks, and each
renderer escapes those for its own format.
"""
