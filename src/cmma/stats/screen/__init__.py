"""The screen stage: the model is fitted on the scale that suits the archive, before any candidate's own fit.

An `Archive` of all validated trials goes in. The model comes out, with the archive on that scale, without its
discordant trials, and with its noise corrected where that was understated. Start at `screening`.
"""
