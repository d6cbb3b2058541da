"""Private. Array types, errors, MPI with its ghost exchange, PETSc's options, progress bars."""
