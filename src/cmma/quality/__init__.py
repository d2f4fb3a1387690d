"""The validate stage: Great Expectations suites decide which trials are kept.

The workspace's arm moments go in. The table `kept_moments` comes out, with each exclusion and its reason.
"""
