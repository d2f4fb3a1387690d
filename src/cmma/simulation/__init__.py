"""Simulated archives with a known truth: the demo and the Monte Carlo study.

A seed goes in, and the demo's files or the study's tables come out.
"""
