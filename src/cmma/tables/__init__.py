"""From bytes to a table: listing files, encodings, CSV, JSON, workbooks, Parquet and databases.

A path or a URL goes in, and a `Table` that DuckDB can scan comes out. Nothing here knows what an experiment is.
"""
