"""A model's outputs, and their gradients by one adjoint solve."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ..base.arrays import Array, Sparse, blocks, from_entries, selection
from ..base.parallel import summed
from ..geometry.rigid import field_rotation
from ..local.protocol import View
from ..interface.engine import Engine, Solved
from .fields import Entries
from ..structure.part import Outputs
from ..structure.structure import Structure


class Catalogue:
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


class OutputMap:
    """Evaluates the outputs on an engine's ranks. Every call is collective."""

    def __init__(self, engine: Engine, catalogue: Catalogue) -> None:
        self._engine, self._count = engine, len(catalogue.names)
        self._shares = []
        structure = engine.structure
        for g, group in enumerate(engine.groups):
            outputs = structure.parts[group.part].body.outputs
            if not len(outputs.terms):
                continue
            # A form is in the part's own axes; the components at a point turn with it.
            turn = field_rotation(structure.layout.rotation[group.members], structure.components)
            first = catalogue.first[group.members]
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
            view = engine.solvers[g].view(outputs.terms.vectors, len(first))
            self._shares.append(_Share(g, outputs, view, matrix))
        matrices = [share.matrix for share in self._shares]
        self._matrix = scipy.sparse.hstack([Sparse((self._count, 0)), *matrices], "csr")
        self._terms = np.zeros(self._matrix.shape[1])
        shapes = [(len(engine.groups[s.group].members), len(s.outputs.owner)) for s in self._shares]
        self._blocks = blocks(self._terms, shapes)

    def evaluate(self, solved: Solved) -> Array:
        """All outputs; those at moving points are left 0."""
        if not self._count:
            return np.zeros(0)
        for share, terms in zip(self._shares, self._blocks, strict=True):
            state, group = solved.states[share.group], self._engine.groups[share.group]
            share.view.bind(state).evaluate(group.block(solved.traces), terms)
            terms *= share.outputs.terms.coefficients(state.values)
        return summed(self._engine.comm, self._matrix @ self._terms)

    def gradient(self, solved: Solved, output: int) -> Array:
        """The derivatives of one output by the model's parameters."""
        seeds, explicit = [], []
        for share in self._shares:
            state, group = solved.states[share.group], self._engine.groups[share.group]
            matrix = share.matrix
            row = slice(*matrix.indptr[output : output + 2])
            if row.stop > row.start:
                seed = np.bincount(matrix.indices[row], matrix.data[row], matrix.shape[1])
                seed = seed.reshape(len(group.members), -1)
                coefficients = share.outputs.terms.coefficients
                terms = np.empty(seed.shape)
                share.view.bind(state).evaluate(group.block(solved.traces), terms)
                seeds.append((share.group, share.view, seed * coefficients(state.values)))
                explicit.append((share.group, coefficients.pull_back(state.values, seed * terms)))
        return self._adjoint(solved, seeds, explicit)

    def gradient_of(self, solved: Solved, entries: Entries) -> Array:
        """The same for the sum of some fixed entries of the field."""
        seeds = []
        for g, group in enumerate(self._engine.groups):
            member, entry = np.nonzero(group.members[:, None] == entries.placement)
            if len(entry):
                solver = self._engine.solvers[g]
                seed = np.zeros((len(group.members), len(entry)))
                seed[member, np.arange(len(entry))] = entries.weight[entry]
                seeds.append(
                    (g, solver.view(selection(entries.dof[entry], solver.dofs.size)), seed)
                )
        return self._adjoint(solved, seeds, [])

    def _adjoint(
        self, solved: Solved, seeds: list[tuple[int, View, Array]], terms: list[tuple[int, Array]]
    ) -> Array:
        """``dJ = dJ/dmu + psi . R du/dmu`` at fixed traces, where ``Sigma^T psi = dJ/dtraces``."""
        engine = self._engine
        rhs = np.zeros(len(solved.traces))
        for g, view, seed in seeds:
            response, group = view.bind(solved.states[g]), engine.groups[g]
            response.evaluate(group.block(solved.traces), np.empty(seed.shape))
            group.block(rhs)[:] += response.apply_transpose(seed)
        cotangents = engine.operator.cotangents(engine.solve_for(solved, rhs, transpose=True))
        coupling = zip(range(len(cotangents)), engine.operator.views, cotangents, strict=True)
        for g, view, seed in [*seeds, *coupling]:
            traces = engine.groups[g].block(solved.traces)
            terms.append((g, view.sensitivity(solved.states[g], traces, seed)))
        total = np.zeros(len(solved.values) + len(engine.structure.layout.frozen))
        for g, term in terms:
            np.add.at(total, engine.slots[g], term)
        return summed(engine.comm, total[: len(solved.values)])
