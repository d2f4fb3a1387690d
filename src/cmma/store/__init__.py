"""Where things are kept: DuckDB connections and the queries under sql/, the warehouse, and the output folder.

A finished run's tables and files go in. The last run's rows and past results come out.
"""
