"""The result of an analysis: its model, its numbers in words, planning with it, and its place in the history.

A `Result` goes in, and sentences, plans and history lines come out. Nothing here reads data or writes a file.
"""
