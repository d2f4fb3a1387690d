"""The queries, one a file. Those with Jinja tags are filled in by `cmma.store.queries.query`."""
