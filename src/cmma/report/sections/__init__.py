"""What the report says, a module for each group of sections.

A `Result` goes in, and `Section`s of plain-text blocks come out. `report.model` puts them in order.
"""
