"""Working out what a data file is, for `cmma init`.

A file goes in, and a `Guess` comes out: a kind, the roles of its columns, and its metrics. It need only be likely,
because `cmma init` then tries it with the real readers, and those name whatever is still ambiguous.
"""
