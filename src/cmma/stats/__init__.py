"""The statistics. They know nothing of files, DuckDB, pandas or Prefect.

Arrays go in, usually as an `Archive` of trials, and frozen dataclasses come out.
"""
