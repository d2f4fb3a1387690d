"""The validate stage: Great Expectations suites decide which trials are kept.

The workspace's arm moments go in. Those that pass come out, with each exclusion and its reason.
"""
