"""The blend of the KPI and its candidates that best predicts a new test's true effect on the KPI.

A `Model` goes in to `blend_of`, and a `BlendFit` comes out. `fit_ageing` learns what young tests look like.
`predict` applies both to new tests, and `calls` says which to ship and which to stop.
"""
