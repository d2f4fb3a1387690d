"""The report's figures.

A `Result` goes in, and SVG with its alternative text and caption comes out.
"""
