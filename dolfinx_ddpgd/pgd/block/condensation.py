"""Static condensation, before training, of the dofs whose equations no parameter changes.

A component often has its parameters in a *core*, and *plain* material around it. With c for the
core, p for the plain dofs and G for the interface, only the rows of the core depend on mu:

    A_cc(mu) u_c + A_cp u_p + A_cG(mu) traces = 0,
    A_pc u_c     + A_pp u_p + A_pG traces     = 0.

So ``u_p = -A_pp^-1 (A_pc u_c + A_pG traces)`` takes one factorisation for all mu, and leaves a
Schur complement in the first row. Every mode is then computed on the core alone, and nothing is
approximated. ``A_pc`` reads only the *border*: the core's dofs next to plain ones.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse

from ...base.arrays import Array, Sparse, from_entries, join
from ...base.petsc import Options
from ...problem.factorisation import Factorisation
from ...problem.system import SeparatedSystem, on_one_pattern
from ...separated.coefficients import Coefficients
from ...separated.separated import Separated

# A core with a larger share of the free dofs saves too little to repay the elimination.
_LARGEST_CORE = 0.5
# Each border dof costs a solve, and a dense row of the Schur complement. So many for each interface
# dof cost about as much as two modes.
_LONGEST_BORDER = 2


@dataclass(frozen=True)
class CondensedProblem:
    """The interface problem of a part on its core, and the way back to all free dofs.

    Attributes:
        system: The equations of the core, with the Schur complement added.
        core: The core's dofs, by their places among the free ones.
        plain: The other free dofs.
        border: The core's dofs on which the plain ones depend, by their places in ``core``.
        border_responses: The plain dofs for a unit value at each border dof.
        trace_responses: The plain dofs for each unit trace, with the core held at zero.
    """

    system: SeparatedSystem
    core: Array
    plain: Array
    border: Array
    border_responses: Array
    trace_responses: Array

    @property
    def error_growth(self) -> float:
        """The most by which an error on the core grows in the plain dofs, and at least 1."""
        by_plain_dof = np.abs(self.border_responses).sum(axis=0)
        return float(by_plain_dof.max(initial=1.0))

    def expand(self, rows: Array, is_fixed_mode: bool = False, out: Array | None = None) -> Array:
        """Extend the rows of a mode from the core to all free dofs.

        What the traces do to the plain dofs directly does not depend on mu, so it belongs to the
        fixed mode W_0 alone.
        """
        on_plain = rows[:, self.border] @ self.border_responses
        if is_fixed_mode:
            on_plain += self.trace_responses
        # No index needs clipping, but in its default mode ``take`` fills a copy of ``out`` first.
        return np.hstack([rows, on_plain]).take(self._free_order, axis=1, out=out, mode="clip")

    def expand_modes(self, modes: Array) -> Array:
        """Extend all modes of the interface problem, of which the first is W_0."""
        mode_count, trace_count, _ = modes.shape
        expanded = np.empty((mode_count, trace_count, len(self._free_order)))
        for m, mode in enumerate(modes):
            self.expand(mode, is_fixed_mode=m == 0, out=expanded[m])
        return expanded

    @cached_property
    def _free_order(self) -> Array:
        """The place of each free dof, when the core's are followed by the plain ones."""
        return np.argsort(np.concatenate([self.core, self.plain]))


def condense(system: SeparatedSystem, options: Options | None) -> CondensedProblem | None:
    """The condensed interface problem; None if most dofs feel a parameter or the border is long."""
    free_count, trace_count = system.shape
    theta = system.operator.coefficients
    # The rows of the free dofs, with their columns and then those of the interface: [A_q, -B_q].
    terms = [
        scipy.sparse.hstack([interior, -boundary], "csr")
        for interior, boundary in zip(system.interior_terms, system.trace_terms, strict=True)
    ]
    interface = free_count + np.arange(trace_count)

    is_varying = _is_varying(theta)
    constant_terms = np.flatnonzero(~is_varying)
    core = _dofs_reached([terms[q] for q in np.flatnonzero(is_varying)], free_count)
    if not len(constant_terms) or not 0 < len(core) < _LARGEST_CORE * free_count:
        return None
    plain = np.setdiff1d(np.arange(free_count), core)

    theta_at_centre = theta(system.dofs.box.centre)[0]
    constant: Sparse = sum(theta_at_centre[q] * terms[q] for q in constant_terms)
    border = np.flatnonzero(constant[plain][:, core].getnnz(axis=0))
    if len(border) > _LONGEST_BORDER * trace_count:
        return None

    # The plain dofs are a part of their own, whose interface is the border and the true interface.
    held = np.concatenate([core[border], interface])
    responses = _unit_responses(system, constant, plain, held, options)
    complement = _schur_complement(constant, core, plain, held, responses)
    # Any constant term can carry the complement, once that is divided by the term's coefficient.
    carrier = constant_terms[0]
    complement.data /= theta_at_centre[carrier]
    terms[carrier] = terms[carrier] + complement

    core_system = _subsystem(system, terms, theta, core, interface)
    # This fills the cached property, since round-off in the complement may hide the symmetry.
    vars(core_system)["symmetric"] = system.symmetric
    return CondensedProblem(
        system=core_system,
        core=core,
        plain=plain,
        border=border,
        border_responses=responses[: len(border)],
        trace_responses=responses[len(border) :],
    )


def _is_varying(theta: Coefficients) -> Array:
    """Whether each term's coefficient has a share of a product that is not the constant 1."""
    has_factors = theta.products.any(axis=1)
    return theta.weights[has_factors].any(axis=0)


def _dofs_reached(terms: list[Sparse], free_count: int) -> Array:
    """The free dofs in whose row or column any of the terms has an entry."""
    dofs = []
    for term in terms:
        entries = term.tocoo()
        dofs.append(entries.row)
        dofs.append(entries.col[entries.col < free_count])
    return np.unique(join(dofs))


def _unit_responses(
    system: SeparatedSystem, matrix: Sparse, plain: Array, held: Array, options: Options | None
) -> Array:
    """The solution on the plain dofs for a unit value at each held dof: shape ``(held, plain)``."""
    one = Coefficients.of(system.operator.coefficients.arity, [()], np.ones((1, 1)))
    plain_system = _subsystem(system, [matrix], one, plain, held)
    factorisation = Factorisation(plain_system, options, many=True)
    factorisation.update(np.ones(1))
    (boundary,) = plain_system.trace_terms
    return factorisation.solve_many(boundary.T.toarray(order="C"))


def _schur_complement(
    matrix: Sparse, core: Array, plain: Array, held: Array, responses: Array
) -> Sparse:
    """``A_cp @ responses^T``: what the plain dofs add to the core's rows, in the held columns."""
    coupling = matrix[core][:, plain]
    coupled_rows = np.flatnonzero(coupling.getnnz(axis=1))
    block = Sparse(coupling[coupled_rows] @ responses.T).tocoo()
    rows = core[coupled_rows[block.row]]
    return from_entries([rows], [held[block.col]], [block.data], matrix.shape)


def _subsystem(
    system: SeparatedSystem, terms: list[Sparse], theta: Coefficients, free: Array, interface: Array
) -> SeparatedSystem:
    """The system of these terms for other free dofs and interface dofs, without loads."""
    columns = np.concatenate([free, interface])
    pattern, entries = on_one_pattern([term[free][:, columns] for term in terms])
    return SeparatedSystem(
        dofs=replace(system.dofs, free=free, interface=interface),
        indptr=pattern.indptr,
        indices=pattern.indices,
        operator=Separated(theta, Sparse(entries)),
        load=Separated.sum(theta.arity, len(free), []),
    )
