"""Private. A part's own problem: its system, its full-order solvers, and what the coupling sees."""
