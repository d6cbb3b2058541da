"""A model's outputs, and their gradients by one adjoint solve."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..base.arrays import Array, Sparse, blocks, from_entries, selection
from ..base.parallel import summed
from ..geometry.rigid import field_rotation
from ..interface.solver import InterfaceSolution, SchwarzSolver
from ..local.protocol import View
from ..structure.part import Outputs
from ..structure.structure import Structure
from .fields import Entries


class OutputNames:
    """The names of a model's outputs.

    Attributes:
        names: ``"placement.output"``, or the plain names of a decomposed problem.
        first: The number of each placement's first output.
        moving: For a point in a moving mesh, by its number: the point, and the component.
    """

    def __init__(self, structure: Structure) -> None:
        self.names: list[str] = []
        self.first = np.zeros(len(structure.widths), np.int64)
        self.moving: dict[int, tuple[Array, int]] = {}
        if structure.whole is not None:
            self._add("", structure.whole.outputs, structure.whole.outputs.points)
            return
        having = np.array([len(part.body.outputs.names) > 0 for part in structure.parts])
        for p in np.flatnonzero(having[structure.layout.part]).tolist():
            outputs = structure.part_at(p).body.outputs
            self.first[p] = len(self.names)
            self._add(
                structure.layout.names[p] + ".", outputs, structure.layout.place(p, outputs.points)
            )

    @property
    def labels(self) -> list[str]:
        """The names for the head of a column."""
        return self.names

    def _add(self, prefix: str, outputs: Outputs, points: Array) -> None:
        for i in np.flatnonzero(outputs.moving):
            self.moving[len(self.names) + int(i)] = points[i], int(outputs.components[i])
        self.names += [prefix + name for name in outputs.names]


@dataclass(frozen=True)
class _Share:
    """A group's terms: ``matrix @ (coefficients * functionals).ravel()`` adds to the outputs."""

    group: int
    outputs: Outputs
    view: View
    matrix: Sparse


class _Seed(NamedTuple):
    """An output's derivative by the functionals of a view, for each placement of a group."""

    group: int
    view: View
    weights: Array


class _Derivative(NamedTuple):
    """A share of an output's derivative by the own parameters of each placement of a group."""

    group: int
    by_parameter: Array


class OutputMap:
    """Evaluates the outputs on a solver's ranks. Every call is collective."""

    def __init__(self, solver: SchwarzSolver, output_names: OutputNames) -> None:
        self._solver, self._operator = solver, solver.operator
        self._comm, self._count = solver.operator.distribution.comm, len(output_names.names)
        self._shares = []
        structure, groups = solver.operator.structure, solver.operator.groups
        for g, group in enumerate(groups):
            outputs = structure.parts[group.part].body.outputs
            if not len(outputs.terms):
                continue
            # A form is in the part's own axes; the components at a point turn with it.
            turn = field_rotation(structure.layout.rotation[group.members], structure.components)
            first = output_names.first[group.members]
            rows, columns, weights = [], [], []
            for t, owner in enumerate(outputs.owner):
                component = outputs.components[owner]
                for i in range(structure.components if component >= 0 else 1):
                    rows.append(first + owner + (i - component if component >= 0 else 0))
                    columns.append(np.arange(len(first)) * len(outputs.owner) + t)
                    weights.append(turn[:, i, component] if component >= 0 else np.ones(len(first)))
            matrix = from_entries(
                rows, columns, weights, (self._count, len(first) * len(outputs.owner))
            )
            view = self._operator.solvers[g].view(outputs.terms.vectors, len(first))
            self._shares.append(_Share(g, outputs, view, matrix))
        matrices = [share.matrix for share in self._shares]
        self._matrix = scipy.sparse.hstack([Sparse((self._count, 0)), *matrices], "csr")
        self._terms = np.zeros(self._matrix.shape[1])
        shapes = [(len(groups[s.group].members), len(s.outputs.owner)) for s in self._shares]
        self._blocks = blocks(self._terms, shapes)

    def evaluate(self, solved: InterfaceSolution) -> Array:
        """All outputs; those at moving points are left 0."""
        if not self._count:
            return np.zeros(0)
        for share, terms in zip(self._shares, self._blocks, strict=True):
            state, group = solved.states[share.group], self._operator.groups[share.group]
            share.view.bind(state).evaluate(group.block(solved.traces), terms)
            terms *= share.outputs.terms.coefficients(state.values)
        return summed(self._comm, self._matrix @ self._terms)

    def gradient(self, solved: InterfaceSolution, output: int) -> Array:
        """The derivatives of one output by the model's parameters."""
        seeds, explicit = [], []
        for share in self._shares:
            state, group = solved.states[share.group], self._operator.groups[share.group]
            matrix = share.matrix
            row = slice(*matrix.indptr[output : output + 2])
            if row.stop > row.start:
                seed = np.bincount(matrix.indices[row], matrix.data[row], matrix.shape[1])
                seed = seed.reshape(len(group.members), -1)
                coefficients = share.outputs.terms.coefficients
                terms = np.empty(seed.shape)
                share.view.bind(state).evaluate(group.block(solved.traces), terms)
                seeds.append(_Seed(share.group, share.view, seed * coefficients(state.values)))
                by_parameter = coefficients.pull_back(state.values, seed * terms)
                explicit.append(_Derivative(share.group, by_parameter))
        return self._adjoint(solved, seeds, explicit)

    def gradient_of(self, solved: InterfaceSolution, entries: Entries) -> Array:
        """The same for the sum of some fixed entries of the field."""
        seeds = []
        for g, group in enumerate(self._operator.groups):
            member, entry = np.nonzero(group.members[:, None] == entries.placement)
            if len(entry):
                solver = self._operator.solvers[g]
                seed = np.zeros((len(group.members), len(entry)))
                seed[member, np.arange(len(entry))] = entries.weight[entry]
                view = solver.view(selection(entries.dof[entry], solver.dofs.size))
                seeds.append(_Seed(g, view, seed))
        return self._adjoint(solved, seeds, [])

    def _adjoint(
        self, solved: InterfaceSolution, seeds: list[_Seed], explicit: list[_Derivative]
    ) -> Array:
        """``dJ = dJ/dmu + psi . R du/dmu`` at fixed traces, where ``Sigma^T psi = dJ/dtraces``."""
        operator = self._operator
        by_traces = np.zeros(len(solved.traces))
        for g, view, weights in seeds:
            response, group = view.bind(solved.states[g]), operator.groups[g]
            response.evaluate(group.block(solved.traces), np.empty(weights.shape))
            group.block(by_traces)[:] += response.apply_transpose(weights)
        psi = self._solver.solve_for(self._solver.system_of(solved), by_traces, transpose=True)
        coupling = map(_Seed, itertools.count(), operator.views, operator.cotangents(psi))
        derivatives = list(explicit)
        for g, view, weights in [*seeds, *coupling]:
            traces = operator.groups[g].block(solved.traces)
            derivatives.append(_Derivative(g, view.sensitivity(solved.states[g], traces, weights)))
        # A placement's own parameter is one of the model's, or frozen.
        total = np.zeros(len(solved.values) + len(operator.structure.layout.frozen))
        for g, by_parameter in derivatives:
            np.add.at(total, operator.slots[g], by_parameter)
        return summed(self._comm, total[: len(solved.values)])
