"""Private. Placements and neighbours; the shell matrix, its preconditioner and the KSP."""
