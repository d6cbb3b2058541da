"""Functionals that also read a part's residual ``A u - b`` at its interface dofs.

Where an interface is left free, its dofs get their own rows of the problem back. Those rows
depend on the parameters, so no fixed functional of the field gives them.
"""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import scipy.linalg
import scipy.sparse

from ..base.arrays import Array, Sparse
from ..problem.equations import Equations
from ..separated.coefficients import Coefficients
from .protocol import LocalSolver, ProjectableView, Response, View


def view_with_residuals(
    solver: LocalSolver, equations: Equations, rows: Sparse, count: int
) -> View:
    """``rows`` has a column for each dof, and then one for each interface dof's residual."""
    dofs = solver.dofs
    fixed, weights = rows[:, : dofs.size], rows[:, dofs.size :]
    theta = equations.operator.coefficients
    constants = theta(dofs.box.centre)[0]
    varying, by_term = [], []
    for q, term in enumerate(equations.matrix.terms):
        share = weights @ term[dofs.interface]
        if share.nnz and theta.dependence[q].any():
            varying.append(q)
            by_term.append(share)
        elif share.nnz:
            fixed = fixed + constants[q] * share
    load = equations.load.entries(dofs.interface)
    load = replace(load, vectors=Sparse(load.vectors @ weights.T)).pruned()
    inner = solver.view(scipy.sparse.vstack([fixed, *by_term], "csr"), count)
    if not varying and not len(load):
        return inner
    return _View(
        inner, theta.terms(np.array(varying, int)), load.coefficients, load.vectors.toarray()
    )


@dataclass(frozen=True)
class _View:
    """``inner_0 + sum_q theta_q inner_q - beta @ loads``, for blocks of inner functionals."""

    inner: View
    theta: Coefficients
    beta: Coefficients
    loads: Array

    def factors(self, values: Array) -> Array:
        return np.hstack([np.ones((len(values), 1)), self.theta(values)])

    def bind(self, state: Any) -> "_Response":
        data = -self.beta(state.values) @ self.loads
        return _Response(self.inner.bind(state), self.factors(state.values), data)

    def matrices(self, state: Any, members: slice, out: Array) -> None:
        factors, (count, rows, columns) = self.factors(state.values[members]), out.shape
        blocks = np.empty((count, factors.shape[1] * rows, columns))
        self.inner.matrices(state, members, blocks)
        np.einsum("nq,nqrc->nrc", factors, blocks.reshape(*factors.shape, rows, columns), out=out)

    def sensitivity(self, state: Any, traces: Array, cotangent: Array) -> Array:
        response = self.bind(state)
        by_theta = np.einsum(
            "nqr,nr->nq", response.blocks(response.inner.evaluate, traces), cotangent
        )
        return (
            self.inner.sensitivity(state, traces, response.spread(cotangent))
            + self.theta.pull_back(state.values, by_theta[:, 1:])
            - self.beta.pull_back(state.values, cotangent @ self.loads.T)
        )

    def projected(self, left: Array, right: Array) -> "_View":
        for_each_block = scipy.linalg.block_diag(*[left] * (1 + len(self.theta)))
        inner = cast(ProjectableView, self.inner).projected(for_each_block, right)
        return replace(self, inner=inner, loads=self.loads @ left.T)


@dataclass(frozen=True)
class _Response:
    inner: Response
    factors: Array
    data: Array

    def blocks(self, call: Any, traces: Array | None) -> Array:
        """What one of the inner response's calls gives, by placement, block and row."""
        flat = np.empty((len(self.data), self.factors.shape[1] * self.data.shape[1]))
        call(traces, flat)
        return flat.reshape(*self.factors.shape, self.data.shape[1])

    def spread(self, cotangent: Array) -> Array:
        return (self.factors[:, :, None] * cotangent[:, None]).reshape(len(cotangent), -1)

    def evaluate(self, traces: Array | None, out: Array) -> None:
        out[:] = np.einsum("nq,nqr->nr", self.factors, self.blocks(self.inner.evaluate, traces))
        out += self.data

    def apply(self, change: Array, out: Array) -> None:
        out[:] = np.einsum("nq,nqr->nr", self.factors, self.blocks(self.inner.apply, change))

    def apply_transpose(self, cotangent: Array) -> Array:
        return self.inner.apply_transpose(self.spread(cotangent))
