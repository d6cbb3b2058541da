"""Each mistake gets an error that names it: in one process, and on every rank."""

import re

from mpi4py import MPI

import demo_poisson
import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from cases import arguments, graded, left, right, unit_mesh
from common import boundary, dirichlet, facets
from dolfinx import fem, mesh
from models import chain, rod, rod_arguments
from processes import on_ranks
from ufl import dx, grad, inner

from dolfinx_ddpgd import (
    Clustered,
    ConvergenceError,
    Model,
    Nodal,
    Parameter,
    Subdomain,
    decompose,
)


def rod_with(**changes):
    return Subdomain(**rod_arguments() | changes)


def square(form, low=1.0, high=2.0, held=True, space=("Lagrange", 1), comm=MPI.COMM_WORLD):
    """Decomposes ``form(k, u, v, x) * dx = v * dx``."""
    V, u, v, x = arguments(unit_mesh("triangle", 12, comm), space)
    k = fem.Constant(V.mesh, 1.0)
    return decompose(
        form(k, u, v, x) * dx,
        None if u.ufl_shape else v * dx,
        bcs=[dirichlet(V, 0, left)] if held else [],
        parameters={Parameter("k", low, high): k},
        parts=3,
    )


def laplace(u, v):
    return inner(grad(u), grad(v))


def mass(k, u, v, x):
    return k * inner(u, v)


def sliding_beam():
    V, u, v, _ = arguments(unit_mesh("triangle", 6), ("Lagrange", 1, (2,)))
    a = inner(ufl.sym(grad(u)), grad(v)) * dx
    decompose(a, v[0] * dx, bcs=[dirichlet(V.sub(0), 0, left)], parts=3)


def residual():
    V, _, v, _ = arguments(unit_mesh("triangle", 3))
    u = fem.Function(V)
    decompose((1 + u**2) * laplace(u, v) * dx, None, parts=2)


def idle_constant():
    given = rod_arguments()
    msh = given["a"].arguments()[0].ufl_function_space().mesh
    given["parameters"][Parameter("idle", 0, 1)] = fem.Constant(msh, 1.0)
    Subdomain(**given)


def two_parameters_of_one_constant():
    given = rod_arguments()
    (k,) = given["parameters"].values()
    given["parameters"][Parameter("d", 0, 0.5)] = lambda d: setattr(k, "value", k.value * (1 - d))
    Subdomain(**given)


def ranges_apart():
    other = rod(low=20.0, high=30.0).place(name="b", translate=(0.8, 0), fixed={"right": 0})
    Model([rod().place(fixed={"left": 0}), other])


def too_large():
    """A strip two cells wide, with an interface all along it."""
    n = 150_000
    msh = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [1, 1]], (2, n))
    _, u, v, x = arguments(msh)
    k = fem.Constant(msh, 1.0)
    Subdomain(
        (1 + k * x[0]) * laplace(u, v) * dx,
        interfaces={"side": facets(msh, right)},
        parameters={Parameter("k", 1, 2): k},
        name="strip",
    ).train()


def tearing_geometry():
    part = rod_with(geometry=lambda x, values: x * [[values["k"]], [1], [1]])
    chain(part)


def solve(values, **options):
    return chain(rod()).solve(values, petsc_options=options)


def partly_tagged():
    problem = graded()
    msh = problem["a"].arguments()[0].ufl_function_space().mesh
    one = np.zeros(1, np.int32)
    decompose(**problem | {"parts": mesh.meshtags(msh, 2, one, one)})


P1 = element("Lagrange", "triangle", 1)
MISTAKES = {
    r'"k": the range \[3, 1\] is reversed': lambda: Parameter("k", 3, 1),
    r'"k": high is nan': lambda: Parameter("k", 0, np.nan),
    r'"log" needs low > 0': lambda: Parameter("k", 0, 1, scale="log"),
    r'"k1" is 11.0, outside its range \[1, 10\]': lambda: solve([1, 11, 1]),
    r'"k2" is NaN': lambda: solve({"k0": 1, "k1": 1, "k2": np.nan}),
    r'missing parameter "k2"': lambda: solve({"k0": 1, "k1": 1}),
    r'unknown parameter "K"': lambda: solve({"k0": 1, "k1": 1, "k2": 1, "K": 1}),
    r"expected 3 values": lambda: solve([1, 1]),
    r'sample 1: parameter "k0" is 0.0': lambda: chain(rod()).sweep([[1, 1, 1], [0, 1, 1]]),
    r'unknown output "mean"': lambda: solve([1, 1, 1]).gradient("mean"),
    r"points holds NaN": lambda: solve([1, 1, 1]).at([[np.nan, 0]]),
    r"PETSc cannot use": lambda: solve([1, 1, 1], ksp_type="nonsense"),
    r'"right" of "rod": node \(1, .*no other part.*fixed=': lambda: Model(
        [rod().place(fixed={"left": 0})]
    ),
    r'"right" of "r0".*"r1".*touch but do not overlap': lambda: chain(rod(), step=1.0),
    r"overlap must be at least 0": lambda: decompose(**graded(), overlap=-1),
    r"nothing holds .*Dirichlet or Robin": lambda: square(
        lambda k, u, v, x: k * laplace(u, v), held=False
    ),
    r"nothing holds .*rigid motion": sliding_beam,
    r"nothing holds .* at k = 0": lambda: square(
        lambda k, u, v, x: laplace(u, v) + k * u * v, low=0.0, held=False
    ),
    r"changes sign \(is singular\) at k = -": lambda: square(
        lambda k, u, v, x: k * laplace(u, v), low=-1.0
    ),
    r"is singular\) at k = 1.3": lambda: square(lambda k, u, v, x: (k - 1.3) ** 2 * laplace(u, v)),
    # The first eigenvalue of the whole square is pi^2 / 4; those of its parts are larger.
    r"turns singular near k = 2.4": lambda: square(
        lambda k, u, v, x: laplace(u, v) - k * u * v, high=3.0
    ).train(),
    r"NaN or infinite at k = 1.*narrow the range": lambda: square(
        lambda k, u, v, x: ufl.sqrt(k - 1.5) * laplace(u, v)
    ),
    r"infinite at k = 1.3": lambda: square(lambda k, u, v, x: laplace(u, v) / (k - 1.3) ** 2),
    r"operator holds NaN or infinity at k": lambda: square(
        lambda k, u, v, x: ufl.sqrt(k - 1.5 * x[0]) * laplace(u, v)
    ),
    r"a is nonlinear": lambda: square(lambda k, u, v, x: (k + u**2) * laplace(u, v)),
    r"as a nonlinear residual": residual,
    r'"rod": parameter "idle" changes nothing': idle_constant,
    r'"k" ranges over \[20, 30\] in "b" but over \[1, 10\]': ranges_apart,
    r'"rod": interface "top" is empty': lambda: rod_with(interfaces={"top": []}),
    r'interface "top" names facet 9999': lambda: rod_with(interfaces={"top": [9999]}),
    r'unknown interface "top"; it has "left", "right"': lambda: rod().place(fixed={"top": 0}),
    r'value of "left" holds NaN': lambda: rod().place(fixed={"left": np.nan}),
    r'"k" is frozen at 20': lambda: rod().place(parameters={"k": 20}),
    r'unknown parameter "q"': lambda: rod().place(parameters={"q": "k"}),
    r"is no rotation": lambda: rod().place(rotate=[[1, 0.1], [0, 1]]),
    r"translate holds NaN": lambda: rod().place(translate=(np.nan, 0)),
    r'point \(2, 2\) of output "far" lies outside': lambda: rod_with(outputs={"far": (2, 2)}),
    r"must leave the overlaps where they are": tearing_geometry,
    r'"left" changes as the parameters move that interface': lambda: rod_with(
        geometry=lambda x, values: x + values["k"]
    ).place(fixed={"left": lambda x: x[1]}),
    r'callable of "d" changes the Constant of "k"': two_parameters_of_one_constant,
    r"without a tag": partly_tagged,
    r"parts=9999, but the mesh has only 288": lambda: decompose(**graded() | {"parts": 9999}),
    r"tol must lie between 0 and 1": lambda: rod().train(tol=0),
    r'"strip" needs about [\d,.]+ GB of memory.*cut it into more parts': too_large,
    r"leaves the bounds \(-0.5, 0.5\) of Clustered": lambda: (
        Model(demo_poisson.subdomains(50)).train(method=Clustered(3, (-0.5, 0.5))).solve([30])
    ),
    r"discontinuous Lagrange": lambda: square(mass, held=False, space=("DG", 1)),
    r'"N1E" family': lambda: square(mass, held=False, space=("N1curl", 1)),
    r"a mixed space": lambda: square(mass, held=False, space=mixed_element([P1, P1])),
}
WRONG_TYPES = {
    r"must be a UFL form, not NoneType": lambda: rod_with(a=None),
    r"not a number; for no load, pass None": lambda: rod_with(L=0),
    r"multiply it by a measure": lambda: rod_with(L=rod_arguments()["L"].arguments()[0]),
    r"single number 3.*find\(3\)": lambda: rod_with(interfaces={"top": 3}),
    r"keyed by name": lambda: solve({Parameter("k0", 1, 10): 1}),
    r"pass a scalar fem.Constant": lambda: rod_with(parameters={Parameter("k", 1, 2): 1.0}),
    r"method must be None": lambda: rod().train(method="nodal"),
    r"must be real numbers": lambda: solve([1, 1, 1 + 1j]),
    r"complex128 numbers.*real \(not complex\)": lambda: square(
        lambda k, u, v, x: fem.Constant(v.ufl_function_space().mesh, 1j) * k * laplace(u, v)
    ),
}
NO_CONVERGENCE = {
    r"k0 = 1.*GMRES did not converge.*DIVERGED_(ITS|MAX_IT).*raise ksp_max_it": lambda: solve(
        [1, 2, 3], pc_type="none", ksp_max_it=2
    ),
    r'training "rod" did not converge.*raise tol': lambda: rod().train(tol=1e-17),
    r'training "rod" did not converge.*enrichment_tol': lambda: rod().train(
        method=Nodal(1e-300, 0)
    ),
    r"is not accurate with petsc_options": lambda: rod().train(petsc_options={"pc_type": "jacobi"}),
    r'local solve of "rod" did not converge': lambda: rod().train(
        petsc_options={"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1}
    ),
}
ALL = [
    (kind, message, mistake)
    for kind, table in (
        (ValueError, MISTAKES),
        (TypeError, WRONG_TYPES),
        (ConvergenceError, NO_CONVERGENCE),
    )
    for message, mistake in table.items()
]


@pytest.mark.parametrize(
    ("kind", "message", "mistake"), ALL, ids=[re.sub(r"\W+", "_", row[1]) for row in ALL]
)
def test_mistake(kind, message, mistake):
    with pytest.raises(kind, match=message):
        mistake()


@on_ranks(slow=[2])
def test_a_part_that_is_too_large_on_every_rank():
    (row,) = [row for row in ALL if too_large in row]
    test_mistake(*row)


@on_ranks(2)
def test_every_mistake_on_every_rank():
    for row in ALL:
        if too_large not in row:
            test_mistake(*row)
            MPI.COMM_WORLD.barrier()
    with pytest.raises(ValueError, match=r'"rod": its mesh is spread.*MPI.COMM_SELF'):
        rod(comm=MPI.COMM_WORLD)


def test_a_failed_solve_leaves_the_model_usable():
    model = chain(rod())
    before = model.solve([1, 2, 3]).outputs
    with pytest.raises(ConvergenceError):
        model.solve([4, 5, 6], petsc_options={"pc_type": "none", "ksp_max_it": 1})
    assert model.solve([1, 2, 3]).outputs == pytest.approx(before, rel=1e-12)


def test_a_forgotten_interface_is_warned_of():
    given = rod_arguments()
    del given["interfaces"]["right"]
    first = Subdomain(**given).place(name="first", fixed={"left": 0})
    with pytest.warns(UserWarning, match=r'boundary of "first" at \(1, .*inside "next"'):
        Model([first, rod().place(name="next", translate=(0.8, 0), fixed={"right": 1})])


def test_an_output_on_no_facets_is_warned_of():
    problem = graded()
    (v,) = problem["L"].arguments()
    nowhere = boundary(v.ufl_function_space().mesh, lambda x: x[0] > 2)
    with pytest.warns(UserWarning, match='output "flux" is always zero'):
        decompose(**problem | {"outputs": {"flux": v * nowhere}})


def test_a_trained_reference_is_warned_of():
    model = chain(rod()).train()
    with pytest.warns(UserWarning, match="the reference has trained parts"):
        model.validate(model, samples=1)
