"""Private. Tables of samples as people's tools write them, and tables of results."""
