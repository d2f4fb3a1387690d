"""Sizes past which input is refused. Each is far above real use; docs/inputs.md lists them."""

CANDIDATES = 200
# Unit rows and events give each arm a covariance for every pair of candidates.
UNIT_CANDIDATES = 50
COVARIATE_LEVELS = 500
TRIALS = 20_000
LINE_BYTES = 1_000_000
WORKBOOK_BYTES = 1_000_000_000
# A document that is loaded whole. A page of GrowthBook's results has a few megabytes.
JSON_BYTES = 100_000_000
# Logs in JSON unpack to tens of times their size, and one record repeated to a thousand.
JSON_UNPACKED_TIMES = 300

# Under this many experiments nothing is refused, but every verdict comes with a warning.
FEWEST_EXPERIMENTS = 30
# With fewer units in an arm, a skewed metric's mean is far from normal, so a test is not decided.
FEWEST_UNITS = 100
# The ages, in days, at which past tests are looked back on. A test of another age is forecast from the two nearest.
AGES = (1, 3, 7, 14, 21, 28, 42, 56)
# An experiment whose end is empty is running for this many days from its start.
LONGEST_RUN = 90
# A test's age counts from its start, unless its data begin this many days later or more.
LATE_START = 3
# The half-width of a 95% interval, in standard errors.
Z_95 = 1.959963984540054
# Snapshots that are plain numbers are no days if they reach this many times a test's age by its dates.
AGE_SLACK = 3
