"""The validate stage: Great Expectations suites decide which trials are kept. Private."""
