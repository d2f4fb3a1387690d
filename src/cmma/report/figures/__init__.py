"""The report's figures, drawn with matplotlib.

A `Result` goes in, and SVG with its alternative text and caption comes out.
"""
