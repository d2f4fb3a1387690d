"""The blend of the KPI and its candidates that best predicts a new test's true effect on the KPI.

A `Model` goes in to `blend_of`, and a `Blend` comes out. `predict` applies it to new tests.
"""
