"""What stands beside the verdict: its stability, its sensitivity to assumptions, and a backtest.

An `Archive` and its assessments go in, and parts of the result come out. Nothing here changes the verdict.
"""
