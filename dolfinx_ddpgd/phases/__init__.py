"""Private. The offline and the online phase, each from top to bottom."""
