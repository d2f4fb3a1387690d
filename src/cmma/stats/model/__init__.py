"""The one model of an archive, from which the verdict, the odd trials and the forecasts all come.

An `Archive` goes in to `causes.fit_model`, and a `Model` comes out. docs/model.md explains it, and `priors` has every
constant.
"""
