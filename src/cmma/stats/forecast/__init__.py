"""The blend of the KPI and its candidates that best predicts a new test's true effect on the KPI.

A screened `Archive` goes in to `fit_blend`, and a `Blend` comes out. `predict` applies it to new tests.
"""
