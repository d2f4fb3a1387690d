"""Rows of units, in files or in a database.

Tables with a row for each unit go in, and each arm's count, means and covariances come out. No unit row is kept.
"""
