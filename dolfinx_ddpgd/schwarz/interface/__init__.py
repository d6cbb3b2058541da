"""Private. The interface system: its shell matrix, its preconditioner and its KSP."""
