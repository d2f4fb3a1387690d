"""Nested data: files of JSON, and dotted paths into structs, maps, JSON cells and lists of keys and values."""
