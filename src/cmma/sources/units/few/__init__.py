"""The quick way to moments where few units matter.

A small batch goes in, or those units of a sparse one that are not 0 throughout. They are fetched into NumPy,
and each arm's moments come out of matrix products.
"""
