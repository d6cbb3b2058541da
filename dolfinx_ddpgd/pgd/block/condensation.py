"""Eliminating, before training, the dofs whose equations no parameter changes.

A component often has its parameters in a core, and plain material around it. The plain part is
then solved for once, every mode is computed on the core alone, and the result is exact.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from ...base.arrays import Array, Sparse, from_entries, join
from ...base.petsc import Options
from ...problem.factorisation import Factorisation
from ...problem.system import SeparatedSystem, on_one_pattern
from ...separated.coefficients import Coefficients
from ...separated.separated import Separated


@dataclass(frozen=True)
class Condensed:
    """The interface problem of a system, on its core.

    Attributes:
        system: The core's, with the Schur complement of the rest added.
        core: Its dofs among the free ones.
        plain: The other free dofs.
        border: The core's dofs on which those depend, by their place in ``core``.
        responses: The plain dofs for a unit value at each border dof, then each interface dof.
    """

    system: SeparatedSystem
    core: Array
    plain: Array
    border: Array
    responses: Array

    @property
    def gain(self) -> float:
        """The most by which an error on the core grows in the plain part."""
        return float(np.abs(self.responses[: len(self.border)]).sum(axis=0).max(initial=1.0))

    def expand(self, modes: Array, with_first: bool) -> Array:
        """Modes over all free dofs. The first of all alone holds what no parameter changes."""
        order = np.argsort(np.concatenate([self.core, self.plain]))
        whole = np.empty((*modes.shape[:2], len(order)))
        for m, mode in enumerate(modes):
            plain = mode[:, self.border] @ self.responses[: len(self.border)]
            if m == 0 and with_first:
                plain += self.responses[len(self.border) :]
            np.hstack([mode, plain]).take(order, axis=1, out=whole[m], mode="clip")
        return whole


def condense(system: SeparatedSystem, options: Options | None) -> Condensed | None:
    """The condensed problem, or None if most dofs feel a parameter or the border is long."""
    theta, (size, width) = system.operator.coefficients, system.shape
    constant = ~theta.weights[theta.products.any(axis=1)].any(axis=0)
    pairs = zip(system.interior_terms, system.trace_terms, strict=True)
    terms = [scipy.sparse.hstack([a, -b], "csr") for a, b in pairs]
    varying = [terms[q].tocoo() for q in np.flatnonzero(~constant)]
    core = np.unique(join(np.concatenate([t.row, t.col[t.col < size]]) for t in varying))
    if not constant.any() or not 0 < len(core) < size / 2:
        return None
    plain, interface = np.setdiff1d(np.arange(size), core), size + np.arange(width)
    weights = theta(system.dofs.box.centre)[0]
    fixed: Sparse = sum(weights[q] * terms[q] for q in np.flatnonzero(constant))
    border = np.flatnonzero(fixed[plain][:, core].getnnz(axis=0))
    if len(border) > 2 * width:
        return None

    one = Coefficients.of(theta.arity, [()], np.ones((1, 1)))
    rim = np.concatenate([core[border], interface])
    outer = _subsystem(system, [fixed], one, plain, rim)
    factorisation = Factorisation(outer, options, many=True)
    factorisation.update(np.ones(1))
    responses = factorisation.solve_many(outer.trace_terms[0].T.toarray(order="C"))

    inward = fixed[core][:, plain]
    reached = np.flatnonzero(inward.getnnz(axis=1))
    schur = Sparse(inward[reached] @ responses.T).tocoo()
    first = constant.argmax()
    terms[first] = terms[first] + from_entries(
        [core[reached[schur.row]]], [rim[schur.col]], [schur.data / weights[first]], fixed.shape
    )
    inner = _subsystem(system, terms, theta, core, interface)
    vars(inner)["symmetric"] = system.symmetric  # whatever round-off did to the complement
    return Condensed(inner, core, plain, border, responses)


def _subsystem(
    system: SeparatedSystem, terms: list[Sparse], theta: Coefficients, free: Array, interface: Array
) -> SeparatedSystem:
    """The rows ``free`` of these terms, without loads."""
    pattern, entries = on_one_pattern(
        [t[free][:, np.concatenate([free, interface])] for t in terms]
    )
    return SeparatedSystem(
        replace(system.dofs, free=free, interface=interface),
        pattern.indptr,
        pattern.indices,
        Separated(theta, Sparse(entries)),
        Separated.sum(theta.arity, len(free), []),
    )
