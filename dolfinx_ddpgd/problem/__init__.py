"""Private. Separated equations, their full-order solver, and the guards against singularity."""
