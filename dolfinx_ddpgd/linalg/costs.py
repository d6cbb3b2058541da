"""A model of the seconds that full-order solves take.

It was fitted on one core to heat and elasticity in 2D and 3D, with MUMPS and GAMG. It is fixed,
not measured, so that every run and every rank decides alike.
"""

_CALL = 4e-4  # whatever the size
_PER_FLOP = 1.8e-10
_PER_ENTRY = 2.5e-7  # of the matrix, for all in a factorisation that is not arithmetic
_PER_FACTOR_ENTRY = 6e-10
_PER_DOF = 5e-7
SUBSTITUTION_PER_ENTRY = 5e-9  # of the matrix of a part of a few thousand dofs
_MULTIGRID_CALL = 0.02
_MULTIGRID_PER_ENTRY = 7e-7


def factorisation_seconds(entries: float, flops: float = 0.0) -> float:
    """For a matrix with so many entries, its analysis kept."""
    return _CALL + _PER_ENTRY * entries + _PER_FLOP * flops


def correction_seconds(factor_entries: float, dofs: int) -> float:
    """For one of many substitutions, and for taking its result into a basis."""
    return _PER_FACTOR_ENTRY * factor_entries + _PER_DOF * dofs


def multigrid_seconds(entries: float) -> float:
    """For building the coarse grids, and one solve by CG."""
    return _MULTIGRID_CALL + _MULTIGRID_PER_ENTRY * entries


def reduced_seconds(flops: float) -> float:
    """For assembling and solving a reduced system."""
    return 5e-5 + _PER_FLOP * flops


def monolithic_seconds(dofs: int, entries_per_row: float, dim: int) -> float:
    """For a factorisation, from the size alone: nested dissection of a square or a cube."""
    flops = 0.0
    if dim == 2:
        flops = 10 * (dofs * entries_per_row / 7) ** 1.5  # linear triangles have 7 entries a row
    elif dim == 3:
        flops = 7 * dofs**2 * (entries_per_row / 27) ** 0.5  # and trilinear hexahedra 27
    return factorisation_seconds(dofs * entries_per_row, flops)
