"""Small separated systems made with SciPy alone, and empty reduced spaces for them."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from tqdm import tqdm

from dolfinx_ddpgd.problem.system import Dofs, SeparatedSystem, on_one_pattern
from dolfinx_ddpgd.reduced_basis.enrichment import Enrichment
from dolfinx_ddpgd.reduced_basis.regions import split
from dolfinx_ddpgd.reduced_basis.snapshots import FullOrderSolves
from dolfinx_ddpgd.reduced_basis.space import ReducedSpace
from dolfinx_ddpgd.reduced_basis.training_set import SolutionSizes, TrainingSet
from dolfinx_ddpgd.separated.coefficients import Coefficients
from dolfinx_ddpgd.separated.factors import Factor
from dolfinx_ddpgd.separated.parameters import Parameter
from dolfinx_ddpgd.separated.separated import Separated
from dolfinx_ddpgd.space.dof_layout import DofLayout

SIDE = 24  # nodes along each edge of the square grid
SIZE = SIDE**2


@dataclass
class Family:
    """``A(mu) u = b(mu)``. Each term is fixed (key None) or times the parameter of its key."""

    parameters: list
    matrices: dict
    loads: dict

    def solution(self, point):
        """SciPy's solution at one point."""

        def total(terms):
            return sum(term * (1.0 if k is None else point[k]) for k, term in terms.items())

        return scipy.sparse.linalg.spsolve(total(self.matrices).tocsc(), total(self.loads))

    def unseen_points(self):
        """All corners, and uniform samples from a generator that training does not use."""
        low = np.array([p.low for p in self.parameters])
        high = np.array([p.high for p in self.parameters])
        corners = np.array(list(np.ndindex(*[2] * len(low))))
        samples = np.random.default_rng(2718).random((30, len(low)))
        return low + (high - low) * np.vstack([corners, samples])

    def worst_error(self, approximate):
        """The largest relative max-norm error of ``approximate(points)`` at unseen points."""
        points = self.unseen_points()
        exact = np.array([self.solution(point) for point in points])
        errors = np.abs(approximate(points) - exact).max(axis=1)
        return (errors / np.abs(exact).max(axis=1)).max()

    def system(self):
        arity = len(self.parameters)

        def separated(keys, vectors):
            products = [() if k is None else (Factor(k),) for k in keys]
            coefficients = Coefficients.of(arity, products, np.eye(len(products)))
            return Separated(coefficients, scipy.sparse.csr_matrix(vectors))

        pattern, entries = on_one_pattern(list(self.matrices.values()))
        dofs = Dofs(
            name="plate",
            parameters=tuple(self.parameters),
            free=np.arange(SIZE),
            interface=np.zeros(0, np.int64),
            dirichlet=Separated.sum(arity, SIZE, []),
            separation_error=0.0,
            roughest="",
        )
        operator = separated(self.matrices, entries)
        load = separated(self.loads, np.array(list(self.loads.values())))
        return SeparatedSystem(dofs, pattern.indptr, pattern.indices, operator, load)


def conduction(is_conducting):
    """The five-point Laplacian, zero around the grid, of the edges whose midpoint (x, y) passes."""
    difference = scipy.sparse.eye(SIDE + 1, SIDE) - scipy.sparse.eye(SIDE + 1, SIDE, k=-1)
    identity = scipy.sparse.eye(SIDE)
    nodes = np.arange(1, SIDE + 1) / (SIDE + 1)
    midpoints = np.arange(0.5, SIDE + 1) / (SIDE + 1)
    along_x = (scipy.sparse.kron(difference, identity), midpoints, nodes)
    along_y = (scipy.sparse.kron(identity, difference), nodes, midpoints)

    matrix = scipy.sparse.csr_matrix((SIZE, SIZE))
    for gradient, xs, ys in (along_x, along_y):
        x, y = np.meshgrid(xs, ys, indexing="ij")
        conductivity = scipy.sparse.diags(is_conducting(x, y).ravel().astype(float))
        matrix += gradient.T @ conductivity @ gradient
    return matrix


def three_materials(wind=0.0):
    """A fixed material and two that vary, under a fixed load and one that varies."""
    fixed = conduction(lambda x, y: x < 0.4)
    if wind:
        central = scipy.sparse.eye(SIDE, k=1) - scipy.sparse.eye(SIDE, k=-1)
        fixed += wind * scipy.sparse.kron(scipy.sparse.eye(SIDE), central)
    lower = conduction(lambda x, y: (x >= 0.4) & (y < 0.6))
    upper = conduction(lambda x, y: (x >= 0.4) & (y >= 0.6))
    return Family(
        [Parameter("lower", 0.2, 5.0), Parameter("upper", 0.2, 5.0), Parameter("source", 0.0, 3.0)],
        {None: fixed, 0: lower, 1: upper},
        {None: np.ones(SIZE), 2: np.linspace(0, 1, SIZE) ** 4},
    )


def springs(count):
    """A plate on springs that vary. By Woodbury's formula its solutions span ``count + 1``."""
    matrices = {None: conduction(lambda x, y: x > 0)}
    for k, node in enumerate(np.linspace(100, 470, count).astype(int)):
        matrices[k] = scipy.sparse.csr_matrix(([1.0], ([node], [node])), shape=(SIZE, SIZE))
    parameters = [Parameter(f"spring {k}", 0.1, 10.0) for k in range(count)]
    return Family(parameters, matrices, {None: np.ones(SIZE)})


def tiles(per_side):
    """For each node the square regions in which it lies. Neighbours share a line of nodes."""
    edges = np.linspace(0, SIDE - 1, per_side + 1).astype(int)
    node = np.arange(SIDE)[:, None]
    along_one_axis = (node >= edges[:-1]) & (node <= edges[1:])
    return scipy.sparse.csr_matrix(np.kron(along_one_axis, along_one_axis).astype(float))


class Workbench:
    """What the enrichment and the compression need to work on one family."""

    def __init__(self, family):
        system = family.system()
        self.training_set = TrainingSet(system, SolutionSizes(system, 1e-9))
        constants = np.ones((1, SIZE))
        self.solves = FullOrderSolves(self.training_set, None, constants, DofLayout(1, 2), 1e9)

    def empty_space(self, per_side=1):
        solves = self.solves
        partition = split(solves.system, tiles(per_side))
        interiors = np.sort(np.concatenate([r.interior_dofs for r in partition.regions]))
        noise = np.random.default_rng(0).standard_normal((12, SIZE))
        return ReducedSpace(
            solves.system,
            partition,
            solves.definite,
            solves.solve_at_centre(noise, 0.0, transpose=True),
            solves.centre_theta,
            solves.interior_solver(interiors),
        )

    def enrichment(self, space, goal, journal=None):
        return Enrichment(space, self.solves, 10 * goal, goal, tqdm(disable=True), journal)

    def grown_space(self, goal, per_side=1):
        space = self.empty_space(per_side)
        self.enrichment(space, goal).by_snapshots()
        return space

    def solutions_of(self, space):
        """The function that gives a space's Galerkin solutions at some points."""

        def solutions(points):
            return space.fields(self.training_set.solve_reduced(space.reduced, points).unknowns)

        return solutions
