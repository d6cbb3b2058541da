"""Private. Algebra on separated systems: the three solvers and their surrogates. Knows no mesh."""
