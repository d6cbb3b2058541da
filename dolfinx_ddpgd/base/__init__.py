"""Private. Array types, errors, MPI, PETSc's options and progress bars."""
