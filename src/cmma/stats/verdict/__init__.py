"""From an archive to a winner, a tie or none.

An `Archive` and its `Model` go in. An `Assessment` of each candidate on its own comes out, and a `Decision` among them.
"""
