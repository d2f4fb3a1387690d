"""The posterior of a test's true effect on the KPI, which forecasts, corrected effects and the impact all use.

A `Screening` goes in to `fit_blend`, and a `BlendFit` comes out, which is the prior. `fit_ageing` learns what young
tests look like. `predict` gives the posterior of any tests, and `calls` says which to ship and which to stop.
"""
