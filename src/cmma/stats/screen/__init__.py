"""The screen stage: what has to be settled about a rough archive before any candidate is fitted.

An `Archive` of all validated trials goes in. It comes out on the scale that fits it, without its discordant trials,
and with its noise corrected where that was understated. Start at `screening`.
"""
