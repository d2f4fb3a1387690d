"""Lake tables, whose folders also hold files that are no longer part of them."""
