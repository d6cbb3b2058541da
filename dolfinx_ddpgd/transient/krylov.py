"""Dynamics from the full-order equations, by a rational Krylov method, when a run starts.

The span grows by ``(A + s M)^-1 M`` for a few shifts s, until the responses to steps of the run's
own loads stop changing. That takes a few factorisations and some dozens of substitutions, however
many times the run has.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..base.arrays import Array, Sparse, largest
from ..base.errors import ConvergenceError
from ..base.rows import peaks
from ..linalg.pod import new_directions
from ..problem.factorisation import Factorisation, SingularError
from ..problem.system import Dofs, SeparatedSystem, on_one_pattern
from ..results.solutions import NodalSolution
from ..separated.coefficients import Coefficients, Factor
from ..separated.parameters import Parameter
from ..separated.separated import Separated
from .assembly import Assembled
from .dynamics import Dynamics
from .evolution import Unstable
from .inputs import Coefficient, Signal
from .starts import Request, Start
from .subspace import bands

_ROUND, _MOST_ROUNDS = 3, 100  # substitutions between two checks, and checks in one band
_AHEAD = 100  # a run that goes on from another prepares for so many times its own length
_MOST_CONTRAST = 1e6  # of rows, beyond which the stiff ones weigh more in the inner product


class KrylovSpan:
    """The Krylov vectors, the boundary values' terms, and the initial state. See ``Span``."""

    def __init__(self, vectors: Array, lift: Sparse, boundary: Separated, initial: Array) -> None:
        self._vectors, self._lift, self._boundary, self._initial = vectors, lift, boundary, initial

    def field(self, coordinates: Array) -> Array:
        size = len(self._vectors)
        given = coordinates[size:-1] @ self._boundary.vectors + coordinates[-1] * self._initial
        return self._lift @ (coordinates[:size] @ self._vectors) + given

    def block(self, dofs: Array) -> tuple[Array, Array]:
        lift = self._lift[dofs]
        read = np.unique(lift.indices)
        own = (lift[:, read] @ self._vectors[:, read].T).T
        vectors = np.vstack([own, self._boundary.by_entry[:, dofs].toarray(), self._initial[dofs]])
        return np.arange(len(vectors)), vectors

    def project(self, functionals: Sparse) -> Array:
        of_unknowns = Sparse(functionals @ self._lift)
        read = np.unique(of_unknowns.indices)
        of_vectors = np.zeros((functionals.shape[0], len(self._vectors)))
        # A few columns at a time, since picking them copies the vectors.
        for columns in np.array_split(read, 1 + len(read) // 20_000):
            of_vectors += of_unknowns[:, columns] @ self._vectors[:, columns].T
        of_boundary = (functionals @ self._boundary.vectors.T).toarray()
        return np.column_stack([of_vectors, of_boundary, functionals @ self._initial])


class _Memory(NamedTuple):
    """A run's dynamics, with the operator and the directions of y that they hold for.

    ``left`` is the time for which they still hold after the run.
    """

    dynamics: Dynamics
    operator: bytes
    directions: Array
    left: float


class FullOrderSource:
    """See ``Source``.

    Args:
        assembled: The model's equations.
        tol: The relative max-norm error of a run.
    """

    def __init__(self, assembled: Assembled, tol: float) -> None:
        self._assembled = assembled
        self._tol = tol
        each = [assembled.load.coefficients, assembled.boundary.coefficients]
        coefficients = Coefficients.stacked(each[0].arity, each)
        self.coefficient = Coefficient(
            lambda values: coefficients(assembled.domain.frames.with_frozen(values)),
            coefficients.families,
        )
        self.constant = assembled.constant
        self._factorisation: Factorisation | None = None

    def start(self, request: Request) -> Start:
        values, initial, memory = request.values, request.initial, request.memory
        operator, (shortest, longest) = values[self.constant].tobytes(), request.time_scales
        samples = request.signal.samples
        duration = float(request.signal.steps.sum())
        if (
            memory is not None
            and memory.operator == operator
            and isinstance(initial, NodalSolution)
        ):
            directions = self.coefficient.directions(
                np.vstack([memory.directions, samples]), self._tol
            )
            expansion, dynamics = initial.expansion(), memory.dynamics
            assert expansion is not None
            first, covered = expansion[1], shortest >= (1 - 1e-6) * dynamics.time_scales[0]
            if (
                covered
                and duration <= memory.left
                and len(directions) == len(memory.directions)
                and not first[-1]
            ):
                before = self.coefficient.at(initial.values[None])[0]
                stored = dynamics.stored(first[: len(dynamics.mass)], before)
                return Start(dynamics, stored, first, memory._replace(left=memory.left - duration))
            longest = max(longest, _AHEAD * duration)
        else:
            directions = self.coefficient.directions(samples, self._tol)

        growth = _Growth(self._assembled, values, (shortest, longest), self._factorisation_of)
        if isinstance(initial, NodalSolution):
            state = self._assembled.domain.dof_values(initial)
        elif isinstance(initial, str):
            state = growth.steady(request.signal.values[0])
        else:
            state = initial * self._assembled.uniform
        dynamics, stored = growth.grown(directions, state, self._tol)
        dynamics, first = replace(dynamics, real=request.real), np.eye(dynamics.count)[-1]
        return Start(
            dynamics, stored, first, _Memory(dynamics, operator, directions, longest - duration)
        )

    def _factorisation_of(self, system: SeparatedSystem) -> Factorisation:
        """Runs share the symbolic analysis, which costs as much as a factorisation."""
        if self._factorisation is None or not self._factorisation.take_over(system):
            self._factorisation = Factorisation(system)
        return self._factorisation


class _Growth:
    """One span while it grows, with the matrices projected on it."""

    def __init__(
        self,
        assembled: Assembled,
        values: Array,
        time_scales: tuple[float, float],
        factorisation_of: Callable[[SeparatedSystem], Factorisation],
    ) -> None:
        self._assembled, self._time_scales = assembled, time_scales
        self._all_mass, operator = assembled.matrices(values)
        self._matrices = Sparse(self._all_mass @ assembled.lift), Sparse(operator @ assembled.lift)
        boundary = assembled.boundary.vectors.T
        no_inertia = Sparse(assembled.load.vectors.shape)
        self._loads = Sparse(
            scipy.sparse.vstack([assembled.load.vectors, -(operator @ boundary).T])
        )
        self._inertia = Sparse(scipy.sparse.vstack([no_inertia, -(self._all_mass @ boundary).T]))
        self._factorisation = factorisation_of(_shifted(*self._matrices, time_scales))
        stiffness = np.abs(
            self._matrices[1].diagonal() + self._matrices[0].diagonal() / time_scales[1]
        )
        self._roots = np.sqrt(
            np.maximum(stiffness / (_MOST_CONTRAST * stiffness.min(initial=np.inf)), 1.0)
        )
        # The rows of _room are orthonormal, and the vectors are those over _roots.
        self._room, self._size = np.empty((64, len(stiffness))), 0
        self._projected = np.zeros((2, 0, 0))

    def steady(self, signal: Array) -> Array:
        """All dofs of the steady state for these coefficients."""
        assembled, unknowns = self._assembled, self._solve(0.0, (signal @ self._loads)[None])[0]
        return (
            assembled.lift @ unknowns + signal[len(assembled.load) :] @ assembled.boundary.vectors
        )

    def grown(self, directions: Array, state: Array, tol: float) -> tuple[Dynamics, Array]:
        """The dynamics for steps of y in these directions and for this initial state; and its w."""
        block = np.vstack(
            [directions @ self._loads, directions @ self._inertia, self._all_mass @ state]
        )
        for shift, times in bands(self._time_scales):
            before = self._responses(directions, state, times)
            for _ in range(_MOST_ROUNDS):
                for _ in range(_ROUND):
                    block = (self._matrices[0] @ self._add(self._solve(shift, block)).T).T
                after = self._responses(directions, state, times)
                if not len(block) or self._agree(before, after, directions, state, tol / 2):
                    break
                before = after
            else:
                raise ConvergenceError(
                    f"the response in time did not converge to {tol:g} with {self._size} vectors; "
                    "check that the problem is stable, and that the times are not needlessly fine"
                )
        stored, vectors = self._tested(self._all_mass @ state), self._room[: self._size]
        dynamics = self._dynamics(state, vectors)
        vectors /= self._roots  # in place, and last: the projections above read the same array
        return dynamics, stored

    def _solve(self, shift: float, rhs: Array) -> Array:
        rhs = rhs[peaks(rhs) > 0] if shift else rhs
        if not rhs.size:
            return rhs
        try:
            self._factorisation.update(np.array([shift, 1.0]), check=not shift)
        except SingularError:
            raise Unstable from None
        return self._factorisation.solve_many(rhs)

    def _add(self, found: Array) -> Array:
        """Take what is new in some vectors, project the matrices on it, and return it."""
        old, basis, found = self._size, self._room[: self._size], found * self._roots
        found /= np.maximum(peaks(found), 1e-300)[:, None]
        new = new_directions(basis, found - (found @ basis.T) @ basis, 1e-13)
        self._size += len(new)
        if self._size > len(self._room):
            self._room, kept = np.empty((2 * self._size, basis.shape[1])), basis
            self._room[:old] = kept
        self._room[old : self._size] = new
        vectors, weights = new / self._roots, self._assembled.weights
        images = [weights * (matrix @ vectors.T).T for matrix in self._matrices]
        images += [(weights * vectors) @ matrix for matrix in self._matrices]
        products = ((np.vstack(images) / self._roots) @ self._room[: self._size].T).reshape(
            2, 2, len(new), self._size
        )
        self._projected = np.pad(self._projected, ((0, 0), (0, len(new)), (0, len(new))))
        self._projected[:, :, old:], self._projected[:, old:] = (
            products[0].swapaxes(1, 2),
            products[1],
        )
        return vectors

    def _tested(self, rhs: Array | Sparse) -> Array:
        """The projection of right-hand sides."""
        basis, weights = self._room[: self._size], self._assembled.weights / self._roots
        if isinstance(rhs, np.ndarray):
            return basis @ (weights * rhs)
        read = np.unique(rhs.indices)
        return rhs[:, read] @ (basis[:, read] * weights[read]).T

    def _dynamics(self, state: Array, vectors: Array) -> Dynamics:
        assembled = self._assembled
        span = KrylovSpan(vectors, assembled.lift, assembled.boundary, state)
        loads, inertia = self._tested(self._loads), self._tested(self._inertia)
        mass, stiffness = self._projected
        return Dynamics(
            mass, stiffness, loads, inertia, len(assembled.boundary), span, self._time_scales
        )

    def _responses(self, directions: Array, state: Array, times: Array) -> Array | None:
        """z at these times, after a step in each direction and from the state; None if unstable."""
        dynamics, steps = self._dynamics(state, self._room[:0]), np.diff(times, prepend=0.0)
        cases = [(np.zeros(self._size), direction) for direction in directions]
        cases += [(self._tested(self._all_mass @ state), np.zeros(len(dynamics.loads)))] * bool(
            state.any()
        )
        found = []
        for stored, y in cases:
            signal = Signal(
                steps,
                np.tile(y, (len(steps), 1, 1)),
                np.arange(len(steps) + 1),
                np.tile(y, (len(steps) + 1, 1)),
            )
            try:
                found.append(
                    dynamics.run(stored, signal).coordinates(slice(1, None))[:, : self._size]
                )
            except Unstable:
                if self._factorisation.system.symmetric:
                    raise  # the projection's eigenvalues then bound the true ones
                return None
        return np.array(found).reshape(len(cases), len(times), self._size)

    def _agree(
        self, before: Array | None, after: Array | None, directions: Array, state: Array, tol: float
    ) -> bool:
        """Whether those responses changed by at most ``tol`` of what each has reached by then."""
        if before is None or after is None:
            return False
        change = after - np.pad(before, ((0, 0), (0, 0), (0, after.shape[2] - before.shape[2])))
        boundary = directions[:, len(self._assembled.load) :] @ self._assembled.boundary.vectors
        basis = self._room[: self._size]
        for least, whole, missed in zip(
            [*peaks(boundary), largest(state)], after, change, strict=False
        ):
            # The first time is mostly the worst, and alone costs far less than all.
            for some in (slice(1), slice(None)):
                fields = np.vstack([whole[some], missed[some]]) @ basis / self._roots
                sizes, errors = np.split(peaks(fields), 2)
                if (errors > tol * np.maximum.accumulate(np.maximum(sizes, least))).any():
                    return False
        return True


def _shifted(mass: Sparse, operator: Sparse, time_scales: tuple[float, float]) -> SeparatedSystem:
    """That of ``theta[0] M + theta[1] A``."""
    pattern, entries = on_one_pattern([mass, operator])
    size, shift = (
        pattern.shape[0],
        Parameter("shift", 0.5 / time_scales[1], 2 / time_scales[0], scale="log"),
    )
    nothing = Separated.sum(1, size, [])
    dofs = Dofs(
        "the problem in time", (shift,), np.arange(size), np.zeros(0, np.int64), nothing, 0.0, ""
    )
    terms = Separated(Coefficients.of(1, [(Factor(0),), ()], np.eye(2)), Sparse(entries))
    return SeparatedSystem(dofs, pattern.indptr, pattern.indices, terms, nothing)
