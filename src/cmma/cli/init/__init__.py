"""`cmma init`: data files go in, and a cmma.toml comes out.

`guess` works out each file's kind, roles and metrics. That need only be likely, because `write` then tries the `draft`
with the real readers, and those name whatever is still ambiguous.
"""
