"""Private. Problems in time: a small system for a run, and its exact integration."""
