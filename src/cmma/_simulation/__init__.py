"""Simulated archives with a known truth: the demo and the Monte Carlo study."""
