"""The trials that a team rules out itself: by name, or by its own Great Expectations suite."""
