"""Block PGD: all interface problems of a part share their operator, so they share their modes.

``H(mu) = W_0 + sum_m W_m phi_m(mu)``, with one row of ``W_m`` for each interface dof. A mode costs
one factorisation and one solve with many right-hand sides, at the parameter values where the
residual is largest. ``W_0`` is exact at the centre and the others are differences of exact
solutions, so constants and rigid motions are reproduced to round-off whatever phi is.
"""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from ...base.arrays import Array, Sparse, largest
from ...base.parallel import Comm, broadcast, collective_errors, summed
from ...base.petsc import Options
from ...problem.factorisation import Factorisation
from ...problem.report import Report
from ...problem.system import SeparatedSystem
from ...problem.vanishing import LoadSizes
from .basis import BlockBasis, CentreResponse, CompactBasis, common_range
from .condensation import Condensed, condense
from .greedy import Greedy
from .modes import BlockModes

_LARGE = 3e7  # bytes from which a part's modes are worth compressing
_COMPRESSION = 0.01  # of the tolerance: so little that the spare modes still show the error


def expected_bytes(system: SeparatedSystem) -> float:
    """The likely size of a part's modes, from the number of parameters in its operator."""
    varied = len(system.operator.coefficients.used) if len(system.operator) > 1 else 0
    return 8.0 * system.shape[0] * (system.shape[1] + 1) * (1, 10, 30, 80)[min(varied, 3)]


def train_block(
    system: SeparatedSystem,
    tol: float,
    comm: Comm,
    options: Options | None,
    bar: Any,
    most: int | None = None,
) -> tuple[BlockModes, Report]:
    """Train a part to a local max-norm error of ``tol``. Collective: the ranks share the rows.

    Raises:
        NotWorthwhile: If the interface problem needs more than ``most`` modes.
    """
    start = time.perf_counter()
    with collective_errors(comm):
        condensed = condense(system, options)
        core = system if condensed is None else condensed.system
        many = Factorisation(core, options, many=True, watchful=True)
        one = Factorisation(system, options, watchful=True)
    gain = 1.0 if condensed is None else comm.bcast(condensed.gain)
    on_core = _InterfaceProblem(many, comm, bar).train(tol / gain, most)
    interface = _stored(on_core, system, condensed, tol / gain, comm)
    data = _DataProblem(one, comm, bar).train(tol, None)
    coefficients = system.operator.coefficients, system.load.coefficients
    report = Report(
        "block",
        int(len(system.load) > 0),
        system.shape[1],
        len(system.dofs.parameters),
        len(on_core.used) + len(data.used),
        len(on_core.modes) + len(data.modes),
        tol,
        time.perf_counter() - start,
    )
    return BlockModes(system.dofs, *coefficients, interface, data, tol), report


def _stored(
    basis: BlockBasis,
    system: SeparatedSystem,
    condensed: Condensed | None,
    tol: float,
    comm: Comm,
) -> BlockBasis | CompactBasis:
    """The interface modes on all free dofs; compactly, if they are large and of low rank."""
    large = 8.0 * len(basis.modes) * system.shape[0] * system.shape[1] > _LARGE
    with collective_errors(comm):
        vectors = common_range(basis, _COMPRESSION * tol) if large and comm.rank == 0 else None
    if (vectors := broadcast(comm, vectors, 0)) is None:
        return (
            basis
            if condensed is None
            else replace(basis, modes=condensed.expand(basis.modes, True))
        )
    weights, first = basis.modes[1:] @ vectors.T, basis.modes[:1].copy()
    if condensed is not None:
        vectors, first = condensed.expand(vectors[None], False)[0], condensed.expand(first, True)
    centre = CentreResponse(system)
    vars(centre)["mode"] = first[0]  # it need not be computed again
    return CompactBasis(centre, weights, vectors, basis.galerkin, basis.working, basis.amplitudes)


class _InterfaceProblem(Greedy):
    """One right-hand side for each unit trace. Errors count against interface values of 1."""

    offset = 1

    def __init__(self, factorisation: Factorisation, comm: Comm, bar: Any) -> None:
        system = factorisation.system
        super().__init__(factorisation, comm, bar, system.shape[1])
        self.terms = [Sparse(term.T)[self.mine].tocoo() for term in system.trace_terms]
        self.loads = np.zeros((len(self.terms), 0))
        sketches = [((self.right @ term) @ self.left).ravel() for term in self.terms]
        self.load_sketches = summed(comm, sketches)
        diagonals = system.diagonals[:, :: 1 + self.size // 256]
        typical = self.theta(self.box.centre)[0] @ diagonals
        self.diagonals = diagonals[:, typical != 0] / typical[typical != 0]

    def train(self, tol: float, most: int | None) -> BlockBasis:
        self.append(self.solve(self.box.centre[0]))
        # With one term the parameters cancel, and the first mode is exact.
        if len(self.theta) == 1 or not len(self.varied) or not self.count:
            return self.basis(0)
        return self.enrich(tol, most)

    def rhs(self, point: Array, probes: Array | None = None) -> Array:
        pairs = list(zip(self.theta(point[None])[0], self.terms, strict=True))
        if probes is not None:
            return np.sum([theta * (probes @ term) for theta, term in pairs], axis=0)
        rhs = np.zeros(self.modes.shape[1:])
        for theta, term in pairs:
            rhs[term.row, term.col] += theta * term.data
        return rhs

    def project_loads(self, mode: Array, products: Array) -> Array:
        direct = [mode[term.row, term.col] @ term.data for term in self.terms]
        return summed(self.comm, direct) - products[:, 0]

    def scale(self, point: Array, exact: Array) -> float:
        return 1.0

    def residual_scale(self, points: Array) -> Array:
        """The geometric mean of the softest and the stiffest row, relative to the centre."""
        rows = np.abs(self.theta(points) @ self.diagonals)
        return np.sqrt(rows.min(axis=1, initial=np.inf) * rows.max(axis=1, initial=1e-300))


class _DataProblem(Greedy):
    """The loads and boundary values. Errors count against the solution itself."""

    def __init__(self, factorisation: Factorisation, comm: Comm, bar: Any) -> None:
        super().__init__(factorisation, comm, bar, 1)
        self.terms, self.beta = self.system.load_terms, self.system.load.coefficients
        self.varied = np.union1d(self.varied, self.beta.used)
        self.loads = np.zeros((len(self.terms), 0))
        self.load_sketches = summed(
            comm, np.kron(self.right.sum(axis=1)[None], self.terms @ self.left)
        )

    def train(self, tol: float, most: int | None) -> BlockBasis:
        self.tol, self.load_sizes = tol, LoadSizes(self.system, tol)
        return self.enrich(tol, most) if len(self.terms) else self.basis(0)

    def rhs(self, point: Array, probes: Array | None = None) -> Array:
        load = (self.beta(point[None]) @ self.terms)[self.mine]
        return load if probes is None else probes @ load

    def project_loads(self, mode: Array, products: Array) -> Array:
        return summed(self.comm, self.terms @ mode.sum(axis=0))

    def scale(self, point: Array, exact: Array) -> float:
        size, allowance = (
            max(self.comm.allgather(largest(exact))),
            self.load_sizes.allowance(point[None])[0],
        )
        return float(size * allowance) if np.isfinite(allowance) else 0.0

    def residual_scale(self, points: Array) -> Array:
        floor = self.beta.least(points, self.tol) @ np.linalg.norm(self.load_sketches, axis=1)
        return np.maximum(np.linalg.norm(self.beta(points) @ self.load_sketches, axis=1), floor)
