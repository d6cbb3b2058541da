"""Interfaces that are left free, and so are boundaries of the whole."""

from mpi4py import MPI

import demo_thermal as thermal
import numpy as np
import pytest
import ufl
from cases import arguments
from common import error, facets, monolithic
from dolfinx import fem, mesh
from models import rod, trained_blocks
from processes import ROOT, on_ranks
from queries import check_sweeps
from ufl import dx, grad, inner

import dolfinx_ddpgd as ddpgd


def strip(length, cells):
    """A strip that is cooled all round, and heated through its ends as well as inside."""
    msh = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [length, 0.3]], [cells, 16])
    V, u, v, _ = arguments(msh)
    h = fem.Constant(msh, 1.0)
    forms = inner(grad(u), grad(v)) * dx + h * u * v * ufl.ds, v * dx + h**2 * v * ufl.ds
    return V, forms, h


def check_free_ends(train):
    V, forms, h = strip(1, 10)
    ends = {"left": lambda x: x[0] < 1e-9, "right": lambda x: x[0] > 1 - 1e-9}
    part = ddpgd.Subdomain(
        *forms,
        interfaces={name: facets(V.mesh, on) for name, on in ends.items()},
        parameters={ddpgd.Parameter("h", 0.5, 5): h},
        outputs={"tip": (1.0, 0.3)},
    )
    part = train(part)
    free = [["left"], [], ["right"]]
    model = ddpgd.Model(
        part.place(name=f"s{i}", translate=(0.8 * i, 0), free=free[i]) for i in range(3)
    )
    _, forms, h = strip(2.6, 26)
    tips = []
    for h.value in (2.999, 3.001, 3.0):
        reference = monolithic(*forms, [])
        corner = reference.function_space.tabulate_dof_coordinates().sum(axis=1).argmax()
        tips.append(reference.x.array[corner])
    solution = model.solve([3.0])
    assert error(solution, reference) < 1e-6
    assert solution.gradient("s2.tip")["h"] == pytest.approx((tips[1] - tips[0]) / 0.002, rel=1e-4)


@pytest.mark.parametrize("method", ["untrained", None, ddpgd.Nodal(1e-9, 0)])
def test_boundary_terms_apply_on_a_free_interface(method):
    check_free_ends(lambda p: p if method == "untrained" else p.train(tol=1e-8, method=method))


@on_ranks(2)
def test_free_interfaces_and_batches_in_parallel():
    check_free_ends(lambda part: part.train(tol=1e-8))
    check_sweeps(thermal.lattice(trained_blocks(), 3), "b7.inlet")


def test_mistakes_with_free():
    with pytest.raises(ValueError, match='unknown interface "top"'):
        rod().place(free=["top"])
    with pytest.raises(ValueError, match="both fixed and free"):
        rod().place(free=["left"], fixed={"left": 0})
    with pytest.raises(ValueError, match="nothing holds"):
        ddpgd.Model([rod().place(free=["left", "right"])])
    with pytest.raises(ValueError, match="train it again"):
        ddpgd.load(ROOT / "tests/data/format-1/part.h5").place(free=["left"])


def test_a_free_side_inside_a_neighbour_is_warned_of():
    """At the inward corner of an L, each arm's outer side runs on into the other arm."""
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1.25, 1.25]], [5, 5])
    _, u, v, _ = arguments(msh)
    ends = {"left": (0, 0), "right": (0, 1.25), "bottom": (1, 0), "top": (1, 1.25)}
    sides = {n: facets(msh, lambda x, e=end: np.isclose(x[e[0]], e[1])) for n, end in ends.items()}
    block = ddpgd.Subdomain(inner(grad(u), grad(v)) * dx, v * dx, interfaces=sides)
    placements = [
        block.place(fixed={"left": 0}, free=["bottom"]),
        block.place(translate=(1, 0), free=["bottom", "right", "top"]),
        block.place(translate=(0, 1), fixed={"left": 0}, free=["top", "right"]),
    ]
    with pytest.warns(UserWarning, match="but is free, so it acts as a wall"):
        ddpgd.Model(placements)
