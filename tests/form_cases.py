"""A small plate to write forms on, and the check of a problem against DOLFINx's own solve."""

from mpi4py import MPI

import numpy as np
from cases import arguments, solved_by_dolfinx, some_values
from common import dirichlet, error
from dolfinx import fem, mesh

from dolfinx_ddpgd import decompose


def plate(corner=(0.0, 0.0), size=1.0):
    """A square that is held on its left, with a constant to be a parameter."""
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [corner, np.add(corner, size)], (10, 10))
    V, u, v, x = arguments(msh)
    bcs = [dirichlet(V, 0, lambda x: x[0] < corner[0] + size / 100)]
    return u, v, x, fem.Constant(msh, 1.0), bcs


def require_dolfinx_values(problem, round_off=1e-8, tol=None, **cut):
    """The untrained model must be right to ``round_off``; or, with ``tol``, the trained to that."""
    model = decompose(**problem, **cut)
    allowed = round_off
    if tol is not None:
        model = model.train(tol=tol)
        allowed = tol
    for values in some_values(model.parameters):
        assert error(model.solve(values), solved_by_dolfinx(problem, values)) < allowed, values
