"""Solving the reduced Schwarz system by GMRES, with a direct solve or two levels inside.

The pairs' blocks are inverted already. With a few coarse modes Z of each pair, ``G = Z^T T`` and
``E = I - G Z``, the preconditioner is ``I + Z E^-1 G``. For a small system Z is all modes, and
that is the inverse itself.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...base.arrays import Array, Sparse, from_entries, grouped, join
from ...base.errors import ConvergenceError
from ...base.parallel import concatenated
from ...base.petsc import Options
from ...pgd.protocol import View
from ..interface.coarse import CoarseSolver, Pattern
from ..interface.ghosts import Ghosted
from ..interface.krylov import Krylov, Krylovs, new_krylov
from ..interface.protocol import InterfaceSolution
from ..interface.solver import SINGULAR, require_regular
from . import costs
from .elements import Projection
from .operator import ElementSum, TruncatedOperator

Product = Callable[[Array], Array]


class _Direct:
    """The inverse of ``I - T``."""

    def __init__(self, operator: TruncatedOperator) -> None:
        owned, sizes = operator.owned, operator.projection.sizes
        self.matrix = matrix = operator.matrix(False, owned.stop - owned.start)
        pattern = Pattern.of_blocks(
            matrix.rows, matrix.columns, matrix.owners, np.arange(owned.start, owned.stop)
        )
        self._solver = costs.coarse_solver(
            operator.projection, sizes, operator.copies, owned, pattern
        )
        self._usable = False

    def set_up(self, states: list[Any]) -> None:
        self.matrix.form(states)
        self._usable = self._solver.factorise(self.matrix.entries)  # which are those of T - I

    def apply(self, x: Array, out: Array, transpose: bool = False) -> None:
        np.negative(self._solver.solve(x, transpose) if self._usable else x, out=out)


class _TwoLevel:
    """``I + Z E^-1 G``, for so many coarse modes to each kind of pair."""

    def __init__(self, operator: TruncatedOperator, counts: Array) -> None:
        projection, groups, copies = operator.projection, operator.groups, operator.copies
        self.matrix, self._fine = operator.matrix(True), operator.ghosted
        start, by_rank = projection.numbered(counts)
        size, owned = int(by_rank.sum()), operator.distribution.share(copies * by_rank)
        numbers = [
            operator.copied(
                projection.of_pairs(g.element, g.members[::copies], start, counts), size
            )
            for g in groups
        ]
        self._coarse = Ghosted(operator.distribution.comm, owned.start, owned.stop, join(numbers))
        of_g, of_gz = [], []
        for element in (group.element for group in groups):
            left, right = projection.coarse_maps(element, counts)
            of_g.append((left @ element.test, element.trial))
            of_gz.append((left @ element.test, element.trial @ right))
        self._g = ElementSum(groups, of_g, numbers, operator.inputs, operator.constant)
        diagonal = np.arange(owned.start, owned.stop)
        self._gz = gz = ElementSum(
            groups, of_gz, numbers, numbers, [False] * len(groups), len(diagonal)
        )
        pattern = Pattern.of_blocks(gz.rows, gz.columns, gz.owners, diagonal)
        self._solver: CoarseSolver = costs.coarse_solver(projection, counts, copies, owned, pattern)
        self._modes = _prolongation(operator, counts, start - owned.start, size)
        self._tested = self._g.product(False, self._fine, self._coarse)
        self._usable = False

    @cached_property
    def _spread(self) -> Product:
        return self._g.product(True, self._coarse, self._fine)

    def set_up(self, states: list[Any]) -> None:
        for matrix in (self.matrix, self._g, self._gz):
            matrix.form(states)
        self._usable = self._solver.factorise(self._gz.entries)  # which are those of -E

    def apply(self, x: Array, out: Array, transpose: bool = False) -> None:
        if not self._usable:
            out[:] = x
        elif transpose:
            np.subtract(x, self._spread(self._solver.solve(self._modes.T @ x, True)), out=out)
        else:
            np.subtract(x, self._modes @ self._solver.solve(self._tested(x), False), out=out)


def _prolongation(operator: TruncatedOperator, counts: Array, start: Array, size: int) -> Sparse:
    """Z on this rank's pairs, whose first coarse unknowns are ``start``."""
    projection, distribution = operator.projection, operator.distribution
    mine = np.flatnonzero(projection.owner == distribution.comm.rank)
    rows, columns, values = [], [], []
    for kind, some in grouped(distribution.pairs.kind[mine]):
        modes = projection.coarse_modes[kind][0][:, : counts[kind]]
        i, j = np.nonzero(modes)
        first = projection.start[mine[some], None] - operator.owned.start
        rows.append(operator.copied(first + i, projection.size))
        columns.append(operator.copied(start[mine[some], None] + j, size))
        values.append(np.tile(modes[i, j], len(rows[-1])))
    width = operator.copies * int(counts[distribution.pairs.kind[mine]].sum())
    return from_entries(rows, columns, values, (len(operator.ghosted.owned), width))


class TruncatedSolver:
    """Solves for one sample at a time, or for a batch on one rank. Every call is collective.

    It holds workspace, and remembers for which states that is set up. No result depends on an
    earlier call. See ``Coupling`` for the calls that outputs use.

    Args:
        projection: Of the model.
        rtol: GMRES's default, for each sample.
        copies: The samples of a batch.
    """

    def __init__(self, projection: Projection, rtol: float, copies: int = 1) -> None:
        self.operator = operator = TruncatedOperator(projection, copies)
        self.projection, self.rtol, self.copies = projection, rtol, copies
        self.structure, self.comm = projection.structure, projection.distribution.comm
        self.groups, self.slots = operator.groups, operator.slots
        self._krylovs = Krylovs(self._krylov)
        self._set_up_for: list[Any] | None = None

    @cached_property
    def for_batches(self) -> "TruncatedSolver":
        """The same solver for as many samples as are best solved at once. It needs one rank."""
        copies = costs.batch_size(self.projection)
        return self if copies == 1 else TruncatedSolver(self.projection, self.rtol, copies)

    def _krylov(self, options: Options) -> Krylov:
        return new_krylov(self.comm, len(self.operator.ghosted.owned), self.rtol, options)

    @cached_property
    def _inverse(self) -> _Direct | _TwoLevel:
        counts = costs.coarse_counts(self.projection, self.copies)
        return _Direct(self.operator) if counts is None else _TwoLevel(self.operator, counts)

    @cached_property
    def _forward(self) -> Product:
        return self._inverse.matrix.product(False, self.operator.ghosted, self.operator.ghosted)

    @cached_property
    def _backward(self) -> Product:
        return self._inverse.matrix.product(True, self.operator.ghosted, self.operator.ghosted)

    def solve(
        self, values: Array, options: Options | None = None, rtol: float | None = None
    ) -> InterfaceSolution:
        """The amplitudes that this rank sees, for a row of values for each copy."""
        states = self.operator.states(values)
        amplitudes, steps = self._gmres(
            options, values, states, self.operator.rhs(states), False, rtol
        )
        seen = self.operator.ghosted.extend(amplitudes)
        return InterfaceSolution(values, seen if seen is amplitudes else seen.copy(), steps, states)

    def all_amplitudes(self, solved: InterfaceSolution) -> Array:
        """Those of all ranks."""
        return concatenated(self.comm, solved.traces[: len(self.operator.ghosted.owned)])

    def _gmres(
        self,
        options: Options | None,
        values: Array,
        states: list[Any],
        rhs: Array,
        transpose: bool,
        rtol: float | None,
    ) -> tuple[Array, int]:
        if not self.projection.size:
            return rhs, 0
        inverse, krylov = self._inverse, self._krylovs[options]
        if self._set_up_for is not states:
            self._set_up_for = None  # in case the set-up is interrupted
            inverse.set_up(states)
            self._set_up_for = states
        product = self._backward if transpose else self._forward

        def matrix(x: Array, out: Array) -> None:
            np.subtract(x, product(x), out=out)

        precondition = partial(inverse.apply, transpose=True) if transpose else inverse.apply
        if self.copies > 1:
            return self._batch(krylov, matrix, precondition, rhs)
        try:
            result = krylov.solve(matrix, precondition, rhs, rtol)
        except ConvergenceError as error:
            raise ConvergenceError(
                f"at {self.structure.box.describe(values[0])}: {error}"
            ) from None
        require_regular(krylov, self.structure, values[0])
        return result

    def _batch(
        self, krylov: Krylov, matrix: Any, precondition: Any, rhs: Array
    ) -> tuple[Array, int]:
        """GMRES sees one norm for all samples, so each is scaled to a solution of about size 1."""
        guess = np.empty(len(rhs))
        precondition(rhs, guess)
        sizes = np.linalg.norm(guess.reshape(self.copies, -1), axis=1)
        scales = np.repeat(np.where(sizes > 0, sizes, 1.0), self.projection.size)
        scaled, steps = krylov.solve(
            matrix, precondition, rhs / scales, krylov.rtol / np.sqrt(self.copies)
        )
        solution = scaled * scales
        before, after = (np.abs(x.reshape(self.copies, -1)).max(axis=1) for x in (rhs, solution))
        if not (after <= SINGULAR * before).all():
            raise ConvergenceError("a sample's system is singular")
        return solution, steps

    def view(self, g: int, rows: Sparse) -> View:
        return self.operator.view(g, rows)

    def local(self, g: int, solved: InterfaceSolution) -> tuple[Any, Array]:
        return self.operator.state_of(g, solved.states), self.operator.inputs_of(g, solved.traces)

    def adjoint(
        self, solved: InterfaceSolution, seeds: list[tuple[int, Array]]
    ) -> list[tuple[View, Array]]:
        rhs = self.operator.from_inputs(seeds)
        psi = self._gmres(None, solved.values, solved.states, rhs, True, None)[0]
        return list(zip(self.operator.views, self.operator.cotangents(psi), strict=True))
