"""From an archive to a winner, a tie or none.

An `Archive` goes in. An `Assessment` of each candidate comes out, and then a `Decision` among them.
"""
