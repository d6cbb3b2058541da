"""A model's outputs, and their gradients by one adjoint solve."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..base.arguments import listed
from ..base.arrays import Array, Sparse, blocks, from_entries, selection
from ..base.parallel import summed
from ..pgd.protocol import View
from ..problem.outputs import Outputs
from ..schwarz.interface.protocol import Coupling, InterfaceSolution
from ..schwarz.structure.structure import Structure
from ..space.rigid import field_rotation
from .fields import Entries


class OutputNames:
    """The names of a model's outputs.

    Attributes:
        names: ``"placement.output"``, or the plain names of a decomposed problem.
        first: The number of each placement's first output.
        moving: For a point in a moving mesh, by its number: the point, and the component.
        extremes: The numbers of those that are extremes.
    """

    def __init__(self, structure: Structure) -> None:
        self.names: list[str] = []
        self.first = np.zeros(len(structure.widths), np.int64)
        self.moving: dict[int, tuple[Array, int]] = {}
        self.extremes: set[int] = set()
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

        self.extremes.update(len(self.names) + np.arange(len(structure.extremes)))
        self.names += [extreme.name for extreme in structure.extremes]

    @property
    def all_linear(self) -> bool:
        """Whether every output is a fixed functional of the field."""
        return not self.moving and not self.extremes

    def is_linear(self, output: int) -> bool:
        """Whether this one is."""
        return output not in self.moving and output not in self.extremes

    def number(self, name: str) -> int:
        """That of an output that a caller names."""
        if name not in self.names:
            raise ValueError(f'unknown output "{name}"; the model has {listed(self.names)}')
        return self.names.index(name)

    def _add(self, prefix: str, outputs: Outputs, points: Array) -> None:
        for i in np.flatnonzero(outputs.moving):
            self.moving[len(self.names) + int(i)] = points[i], int(outputs.components[i])
        self.extremes.update(
            len(self.names) + outputs.names.index(e.name) for e in outputs.extremes
        )
        self.names += [prefix + name for name in outputs.names]


def summing(
    structure: Structure, outputs: Outputs, members: Array, first: Array, count: int
) -> Sparse:
    """Takes some placements' terms to ``count`` outputs, of which theirs start at ``first``."""
    # A form is in the part's own axes; the components of a vector turn with it.
    turn = field_rotation(structure.layout.rotation[members], structure.components)
    rows, columns, weights, terms = [], [], [], len(outputs.owner)
    for t, owner in enumerate(outputs.owner):
        component = outputs.components[owner]
        for i in range(structure.components if component >= 0 else 1):
            rows.append(first + owner + (i - component if component >= 0 else 0))
            columns.append(np.arange(len(first)) * terms + t)
            weights.append(turn[:, i, component] if component >= 0 else np.ones(len(first)))
    return from_entries(rows, columns, weights, (count, len(first) * terms))


@dataclass(frozen=True)
class _Share:
    """A group's terms: ``matrix @ (coefficients * functionals).ravel()`` adds to the outputs."""

    group: int
    outputs: Outputs
    view: View
    matrix: Sparse

    def write(self, state: Any, inputs: Array, terms: Array) -> None:
        """The terms without their coefficients."""
        self.view.bind(state).evaluate(inputs, terms)
        if self.outputs.constants is not None:
            terms += self.outputs.constants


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
    """Evaluates the outputs on a solver's ranks. Every call is collective.

    Results have a row for each sample of the solver's batch.
    """

    def __init__(self, solver: Coupling, output_names: OutputNames) -> None:
        self._solver, self._count = solver, len(output_names.names)
        self._shares = []
        for g, group in enumerate(solver.groups):
            outputs = solver.structure.parts[group.part].body.outputs
            if len(outputs.terms):
                sample = np.arange(len(group.members)) % solver.copies
                first = output_names.first[group.members] + self._count * sample
                matrix = summing(
                    solver.structure, outputs, group.members, first, solver.copies * self._count
                )
                self._shares.append(
                    _Share(g, outputs, solver.view(g, outputs.terms.vectors), matrix)
                )
        empty = Sparse((solver.copies * self._count, 0))
        self._matrix = scipy.sparse.hstack([empty, *(s.matrix for s in self._shares)], "csr")
        self._terms = np.zeros(self._matrix.shape[1])
        shapes = [(len(solver.groups[s.group].members), len(s.outputs.owner)) for s in self._shares]
        self._blocks = blocks(self._terms, shapes)

    def evaluate(self, solved: InterfaceSolution) -> Array:
        """The linear outputs. The others are left 0."""
        if not self._shares and self._solver.comm.size == 1:
            return np.zeros((self._solver.copies, self._count))
        for share, terms in zip(self._shares, self._blocks, strict=True):
            state, inputs = self._solver.local(share.group, solved)
            share.write(state, inputs, terms)
            terms *= share.outputs.terms.coefficients(state.values)
        total = summed(self._solver.comm, self._matrix @ self._terms)
        return total.reshape(self._solver.copies, self._count)

    def gradient(self, solved: InterfaceSolution, output: int) -> Array:
        """The derivatives of one output by the model's parameters."""
        wanted = np.zeros((self._solver.copies, self._count))
        wanted[:, output] = 1
        by_term = blocks(self._matrix.T @ wanted.ravel(), [block.shape for block in self._blocks])
        seeds, explicit = [], []
        for share, seed in zip(self._shares, by_term, strict=True):
            if seed.any():
                state, inputs = self._solver.local(share.group, solved)
                coefficients, terms = share.outputs.terms.coefficients, np.empty(seed.shape)
                share.write(state, inputs, terms)
                seeds.append(_Seed(share.group, share.view, seed * coefficients(state.values)))
                by_parameter = coefficients.pull_back(state.values, seed * terms)
                explicit.append(_Derivative(share.group, by_parameter))
        return self._adjoint(solved, seeds, explicit)

    def gradient_of(self, solved: InterfaceSolution, entries: Entries) -> Array:
        """The same for the sum of some fixed entries of the field."""
        seeds = []
        for g, group in enumerate(self._solver.groups):
            member, entry = np.nonzero(group.members[:, None] == entries.placement)
            if len(entry):
                size = self._solver.structure.parts[group.part].solver.dofs.size
                seed = np.zeros((len(group.members), len(entry)))
                seed[member, np.arange(len(entry))] = entries.weight[entry]
                view = self._solver.view(g, selection(entries.dof[entry], size))
                seeds.append(_Seed(g, view, seed))
        return self._adjoint(solved, seeds, [])

    def _adjoint(
        self, solved: InterfaceSolution, seeds: list[_Seed], explicit: list[_Derivative]
    ) -> Array:
        """``dJ = dJ/dmu + psi . R du/dmu`` at fixed traces, where ``Sigma^T psi = dJ/dtraces``."""
        solver, structure = self._solver, self._solver.structure
        by_inputs = []
        for g, view, weights in seeds:
            state, inputs = solver.local(g, solved)
            response = view.bind(state)
            response.evaluate(inputs, np.empty(weights.shape))  # where Clustered is linearised
            by_inputs.append((g, response.apply_transpose(weights)))
        coupling = [_Seed(g, *pair) for g, pair in enumerate(solver.adjoint(solved, by_inputs))]
        derivatives = list(explicit)
        for g, view, weights in [*seeds, *coupling]:
            derivatives.append(_Derivative(g, view.sensitivity(*solver.local(g, solved), weights)))

        # A placement's own parameter is one of the model's, or frozen.
        arity = len(structure.parameters)
        total = np.zeros((solver.copies, arity + len(structure.layout.frozen)))
        for g, by_parameter in derivatives:
            np.add.at(total.ravel(), solver.slots[g], by_parameter)
        return summed(solver.comm, total[:, :arity])
