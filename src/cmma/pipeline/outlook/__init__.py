"""What the fitted model says of single tests: decisions on the running ones, and the impact of the shipped ones."""
