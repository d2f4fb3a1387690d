"""What every layer shares: errors, the names of terms, limits, the version and small text helpers.

It imports nothing else of cmma, and nothing outside the standard library.
"""
