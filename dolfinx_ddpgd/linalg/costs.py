"""A model of the seconds that factorisations, substitutions and multigrid take.

It was fitted on one core to heat and elasticity in 2D and 3D, with MUMPS and GAMG. It is fixed,
and not measured at run time, so that every run and every rank decides alike. All constants are in
seconds.
"""

# A sparse factorisation: its call, its arithmetic, and all else for each entry of the matrix.
_FACTORISATION_CALL = 4e-4
_PER_FLOP = 1.8e-10
_FACTORISATION_PER_ENTRY = 2.5e-7

# One of many substitutions that are made at once, for each entry of the factors.
_SUBSTITUTION_PER_FACTOR_ENTRY = 6e-10
# Taking the result of such a substitution into a basis, for each dof.
_EXTENSION_PER_DOF = 5e-7
# A substitution with a part of a few thousand dofs, for each entry of its matrix.
SUBSTITUTION_PER_ENTRY = 5e-9

# Building the coarse grids and solving once: the call, and for each entry of the matrix.
_MULTIGRID_CALL = 0.02
_MULTIGRID_PER_ENTRY = 7e-7

# The calls of NumPy and LAPACK that a reduced system of any size needs.
_REDUCED_CALL = 5e-5


def factorisation_seconds(entries: float, flops: float = 0.0) -> float:
    """The time to factorise a sparse matrix with so many entries, once it has been analysed."""
    return _FACTORISATION_CALL + _FACTORISATION_PER_ENTRY * entries + _PER_FLOP * flops


def correction_seconds(factor_entries: float, dofs: int) -> float:
    """The time for one of many substitutions, and for taking its result into a basis."""
    return _SUBSTITUTION_PER_FACTOR_ENTRY * factor_entries + _EXTENSION_PER_DOF * dofs


def multigrid_seconds(entries: float) -> float:
    """The time to build the coarse grids of a matrix with so many entries, and to solve once."""
    return _MULTIGRID_CALL + _MULTIGRID_PER_ENTRY * entries


def reduced_seconds(flops: float) -> float:
    """The time to assemble and solve a reduced system."""
    return _REDUCED_CALL + _PER_FLOP * flops


def monolithic_seconds(dofs: int, entries_per_row: float, dim: int) -> float:
    """The time to factorise a whole mesh's matrix, from its size alone.

    Nested dissection takes of the order of ``n^1.5`` operations on a square, and ``n^2`` on a cube
    (George, 1973). The constants were fitted to elements of degree 1. Longer rows cost more.
    """
    flops = 0.0
    if dim == 2:
        flops = 10 * (dofs * entries_per_row / 7) ** 1.5  # linear triangles have 7 entries a row
    elif dim == 3:
        flops = 7 * dofs**2 * (entries_per_row / 27) ** 0.5  # trilinear hexahedra have 27
    return factorisation_seconds(dofs * entries_per_row, flops)
