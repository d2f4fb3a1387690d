"""The queries, one a file. Those with Jinja tags are filled in by `cmma._sql.query`."""
