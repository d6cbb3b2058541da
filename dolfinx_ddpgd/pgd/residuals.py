"""Functionals that also read a part's residual ``A u - b`` at its interface dofs.

Where an interface is left free, its dofs get their own rows of the problem back. Those rows
depend on the parameters, so no fixed functional of the field gives them. But they are separated:

    F u + W (A(mu) u - b(mu)) = F u + sum_q theta_q (W A_q) u - sum_r beta_r (W b_r).

So the part's solver is asked for F and for each ``W A_q``, as blocks of fixed functionals, and
the blocks are summed with the weights 1 and theta_q afterwards.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import scipy.linalg
import scipy.sparse

from ..base.arrays import Array, Sparse
from ..problem.equations import Equations
from ..separated.coefficients import Coefficients
from .protocol import LocalSolver, LocalState, ProjectableView, Response, View


def view_with_residuals(
    solver: LocalSolver, equations: Equations, rows: Sparse, count: int
) -> View:
    """Restrict a part to functionals of its field and of its residual at the interface dofs.

    Args:
        solver: The part's solver.
        equations: The part's equations on all of its dofs.
        rows: ``[F, W]``: a column for each dof, and then one for each interface dof's residual.
        count: The number of placements.
    """
    dofs = solver.dofs
    fixed_block = rows[:, : dofs.size]
    residual_weights = rows[:, dofs.size :]

    theta = equations.operator.coefficients
    theta_at_centre = theta(dofs.box.centre)[0]
    varying_terms = []
    varying_blocks = []
    for q, term in enumerate(equations.matrix.terms):
        block = residual_weights @ term[dofs.interface]
        if not block.nnz:
            continue
        if theta.dependence[q].any():
            varying_terms.append(q)
            varying_blocks.append(block)
        else:
            fixed_block = fixed_block + theta_at_centre[q] * block

    interface_load = equations.load.entries(dofs.interface)
    weighted_vectors = Sparse(interface_load.vectors @ residual_weights.T)
    load = replace(interface_load, vectors=weighted_vectors).pruned()

    all_blocks = scipy.sparse.vstack([fixed_block, *varying_blocks], "csr")
    view_of_blocks = solver.view(all_blocks, count)
    if not varying_terms and not len(load):
        return view_of_blocks
    return _ResidualView(
        of_blocks=view_of_blocks,
        theta=theta.terms(np.array(varying_terms, int)),
        beta=load.coefficients,
        loads=load.vectors.toarray(),
    )


@dataclass(frozen=True)
class _ResidualView:
    """The functionals ``block_0 + sum_q theta_q block_q - beta @ loads``, as a ``View``.

    Attributes:
        of_blocks: The solver's view of all blocks, one after the other, each of r functionals.
        theta: The coefficient of each block but the first.
        beta: The coefficients of the load's terms.
        loads: The ``W b_r``, shape ``(R, r)``.
    """

    of_blocks: View
    theta: Coefficients
    beta: Coefficients
    loads: Array

    def bind(self, state: LocalState) -> "_ResidualResponse":
        data = -self.beta(state.values) @ self.loads
        of_blocks = self.of_blocks.bind(state)
        return _ResidualResponse(of_blocks, self._block_weights(state.values), data)

    def matrices(self, state: LocalState, members: slice, out: Array) -> None:
        weights = self._block_weights(state.values[members])
        block_count = weights.shape[1]
        count, row_count, column_count = out.shape
        stacked = np.empty((count, block_count * row_count, column_count))
        self.of_blocks.matrices(state, members, stacked)
        by_block = stacked.reshape(count, block_count, row_count, column_count)
        np.einsum("nq,nqrc->nrc", weights, by_block, out=out)

    def sensitivity(self, state: LocalState, traces: Array, cotangent: Array) -> Array:
        response = self.bind(state)
        blocks = response.by_block(response.of_blocks.evaluate, traces)
        by_weight = np.einsum("nqr,nr->nq", blocks, cotangent)
        by_theta = by_weight[:, 1:]  # the first block's weight is always 1

        # The product rule: mu acts on the blocks, on their weights, and on the load.
        through_blocks = self.of_blocks.sensitivity(
            state, traces, response.cotangent_of_blocks(cotangent)
        )
        through_theta = self.theta.pull_back(state.values, by_theta)
        through_load = self.beta.pull_back(state.values, cotangent @ self.loads.T)
        return through_blocks + through_theta - through_load

    def projected(self, left: Array, right: Array) -> "_ResidualView":
        """The view that takes x to ``left @`` the functionals of the traces ``right @ x``."""
        block_count = 1 + len(self.theta)
        left_of_blocks = scipy.linalg.block_diag(*[left] * block_count)
        of_blocks = cast(ProjectableView, self.of_blocks).projected(left_of_blocks, right)
        return replace(self, of_blocks=of_blocks, loads=self.loads @ left.T)

    def _block_weights(self, values: Array) -> Array:
        """A 1 and then theta, for each placement: shape ``(n, blocks)``."""
        ones = np.ones((len(values), 1))
        return np.hstack([ones, self.theta(values)])


@dataclass(frozen=True)
class _ResidualResponse:
    """A weighted sum of blocks of functionals, as a ``Response``.

    Attributes:
        of_blocks: The solver's response for all blocks.
        weights: The weight of each block, shape ``(n, blocks)``.
        data: What the load adds, shape ``(n, r)``.
    """

    of_blocks: Response
    weights: Array
    data: Array

    def evaluate(self, traces: Array | None, out: Array) -> None:
        blocks = self.by_block(self.of_blocks.evaluate, traces)
        out[:] = np.einsum("nq,nqr->nr", self.weights, blocks)
        out += self.data

    def apply(self, change: Array, out: Array) -> None:
        blocks = self.by_block(self.of_blocks.apply, change)
        out[:] = np.einsum("nq,nqr->nr", self.weights, blocks)

    def apply_transpose(self, cotangent: Array) -> Array:
        return self.of_blocks.apply_transpose(self.cotangent_of_blocks(cotangent))

    def by_block(self, write: Callable[..., None], traces: Array | None) -> Array:
        """What ``evaluate`` or ``apply`` of the blocks writes, with shape ``(n, blocks, r)``."""
        count, block_count = self.weights.shape
        row_count = self.data.shape[1]
        stacked = np.empty((count, block_count * row_count))
        write(traces, stacked)
        return stacked.reshape(count, block_count, row_count)

    def cotangent_of_blocks(self, cotangent: Array) -> Array:
        """The transpose of the weighted sum, from shape ``(n, r)`` to ``(n, blocks * r)``."""
        by_block = self.weights[:, :, None] * cotangent[:, None]
        return by_block.reshape(len(cotangent), -1)
