"""Building the field from the interface values: at points, on a mesh, or part by part."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, Sparse, grouped, join, selection, unroll
from ..schwarz.structure.neighbours import placed_boxes
from ..schwarz.structure.overlaps import hidden_cells
from ..schwarz.structure.structure import Structure
from ..space.boxes import Boxes
from ..space.grid import Grid, format_point
from ..space.rigid import field_rotation
from .coupled import Coupled, Functionals

_SEARCHED = 20_000  # points at a time


class Origin(NamedTuple):
    """The user's space that was decomposed, and the grid's numbers for this rank's points.

    Attributes:
        space: The DOLFINx space.
        nodes: The grid's node for each of its nodes.
        vertices: The grid's vertex for each of its mesh's points.
    """

    space: Any
    nodes: Array
    vertices: Array


class Entries(NamedTuple):
    """Functionals of the model's field: row ``row[i]`` takes ``weight[i]`` times a local dof."""

    row: Array
    placement: Array
    dof: Array
    weight: Array


class Located(NamedTuple):
    """Points, each with the placement and the cell that hold it, and its place in that cell."""

    points: Array
    placement: Array
    cell: Array
    reference: Array


class Probe:
    """Evaluates fixed functionals, touching only the placements and dofs that they read."""

    def __init__(self, field_map: "FieldMap", entries: Entries, count: int) -> None:
        self._field_map, self._blocks = field_map, []
        columns, size = np.empty(len(entries.row), np.int64), 0
        for index, at in grouped(field_map.structure.layout.part[entries.placement]):
            solver = field_map.structure.parts[index].solver
            members, member = np.unique(entries.placement[at], return_inverse=True)
            dofs = np.flatnonzero(np.bincount(entries.dof[at]))
            if len(dofs) > solver.dofs.size // 2:
                dofs, read = np.arange(solver.dofs.size), field_map.all_dofs(index, often=True)
            else:
                read = Functionals(solver, selection(dofs, solver.dofs.size), len(members))
            columns[at] = size + member * len(dofs) + dofs.searchsorted(entries.dof[at])
            self._blocks.append((members, read, slice(size, size + len(members) * len(dofs))))
            size += len(members) * len(dofs)
        self._matrix = Sparse((entries.weight, (entries.row, columns)), shape=(count, size))
        picks = (np.diff(self._matrix.indptr) == 1).all() and (self._matrix.data == 1).all()
        self._picked = self._matrix.indices.astype(np.intp) if picks else None

    def __call__(self, coupled: Coupled) -> Array:
        local = np.empty(self._matrix.shape[1])
        for members, read, span in self._blocks:
            coupled.evaluate(read, members, local[span].reshape(len(members), -1))
        return self._matrix @ local if self._picked is None else local.take(self._picked)


class _GaugedProbe(Probe):
    """The same for a floating problem, whose parts hold the field only up to a motion."""

    def __init__(self, field_map: "FieldMap", entries: Entries, count: int) -> None:
        super().__init__(field_map, entries, count)
        whole = field_map.structure.whole
        assert whole is not None and whole.gauge is not None
        dofs = field_map.whole_dofs(entries)
        functionals = Sparse((entries.weight, (entries.row, dofs)), shape=(count, len(whole.dof)))
        self._of_motions = functionals @ whole.gauge.motions.T

    def __call__(self, coupled: Coupled) -> Array:
        return super().__call__(coupled) - self._of_motions @ self._field_map.means(coupled)


class FieldMap:
    """Maps between the model's space and its placements' dofs. Nothing here is collective."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self._grids = (
            [structure.whole.grid] if structure.whole else [p.body.grid for p in structure.parts]
        )
        self.moves = any(grid.motion is not None for grid in self._grids)
        self._all_dofs: dict[tuple[int, bool], Functionals] = {}

    @property
    def cracked(self) -> bool:
        """Whether the field may have two values at one point."""
        return any(grid.cracked for grid in self._grids)

    def all_dofs(self, index: int, often: bool = False) -> Functionals:
        """Those of one part."""
        if (index, often) not in self._all_dofs:
            solver, count = self.structure.parts[index].solver, len(self.structure.members[index])
            every = selection(np.arange(solver.dofs.size), solver.dofs.size)
            self._all_dofs[index, often] = Functionals(solver, every, count, often)
        return self._all_dofs[index, often]

    def fields(self, members: Array, coupled: Coupled, often: bool = False) -> Array:
        """The local fields of some placements of one part, ``(n, dofs)``."""
        index = self.structure.layout.part[members[0]]
        out = np.empty((len(members), self.structure.parts[index].solver.dofs.size))
        coupled.evaluate(self.all_dofs(index, often), members, out)
        return out

    def owned(self, index: int) -> Array | slice:
        """The dofs of a part from which the model's field is read."""
        whole = self.structure.whole
        return slice(None) if whole is None else whole.dof[whole.part == index]

    def probe(self, points: Array, values: Array | None, side: Array | None = None) -> Probe:
        """The field at physical points, component by component.

        With ``side``, a tiny step from each point, it is the limit from that direction. Without
        ``values``, the points are those of a decomposed model's mesh at rest.
        """
        if side is None:
            entries = self.locate(points, values)
        else:
            near, far = (self.locate(points + n * side, values) for n in (1, 2))
            both = near._replace(weight=2 * near.weight), far._replace(weight=-far.weight)
            entries = Entries(*map(np.concatenate, zip(*both, strict=True)))
        return self.probe_of(entries, len(points) * self.structure.components)

    def probe_of_nodes(self, nodes: Array) -> Probe:
        """The field at nodes of a decomposed model's mesh."""
        dofs = unroll(nodes, self.structure.components)
        entries = self.of_whole(np.arange(len(dofs)), dofs, np.ones(len(dofs)))
        return self.probe_of(entries, len(dofs))

    def probe_of(self, entries: Entries, count: int) -> Probe:
        """So many functionals of the field."""
        whole = self.structure.whole
        floats = whole is not None and whole.gauge is not None
        return (_GaugedProbe if floats else Probe)(self, entries, count)

    def means(self, coupled: Coupled) -> Array:
        """The share of each free motion in the field that a floating problem's parts hold."""
        return self._means(coupled)

    @cached_property
    def _means(self) -> Probe:
        assert self.structure.whole is not None and self.structure.whole.gauge is not None
        weights = self.structure.whole.gauge.weights
        rows, dofs = np.nonzero(weights)
        return Probe(self, self.of_whole(rows, dofs, weights[rows, dofs]), len(weights))

    def locate(self, points: Array, values: Array | None) -> Entries:
        """The functionals that give the field at physical points."""
        found = np.zeros(len(points), bool)
        if self.structure.whole is not None:
            entries = list(self._in_whole(points, values, found))
        else:
            assert values is not None
            entries = list(self._in_placements(points, values, found))
        self._require_found(points, values, found)
        rows, placements, dofs, weights = zip(*entries, strict=True) if entries else ((),) * 4
        return Entries(join(rows), join(placements), join(dofs), join(weights, float))

    def locate_cells(
        self, points: Array, values: Array | None, side: Array | float = 0.0
    ) -> Located:
        """The cells that hold some points; with ``side``, those a tiny step from each."""
        layout, whole = self.structure.layout, self.structure.whole
        if whole is not None:
            charts, chart_of = (
                [whole.grid if values is None else whole.grid.moved(values)],
                layout.part,
            )
            point, placement = np.arange(len(points)), np.zeros(len(points), np.int64)
        else:
            assert values is not None
            charts, chart_of, boxes = self._charts(values) if self.moves else self._fixed_charts
            point, placement = boxes.holding(points + side)
        found, (placements, cells) = (
            np.zeros(len(points), bool),
            np.zeros((2, len(points)), np.int64),
        )
        references = np.zeros((len(points), charts[0].element.dim))
        for chart, pairs in grouped(chart_of[placement]):
            grid = charts[chart]
            for at in (
                np.array_split(pairs, 1 + len(pairs) // _SEARCHED) if len(grid.cell_nodes) else ()
            ):
                at = at[~found[point[at]]]
                local, stepped = (
                    layout.unplace(placement[at], x[point[at], None])[:, 0]
                    for x in (points, points + side)
                )
                hits, cell, *_ = grid.find_cells(stepped, layout.noise)
                first = np.unique(point[at[hits]], return_index=True)[1]
                hits, cell, rows = hits[first], cell[first], point[at[hits[first]]]
                found[rows], placements[rows], cells[rows] = True, placement[at[hits]], cell
                references[rows] = grid.pull_back(local[hits], cell)[0]
        self._require_found(points, values, found)
        return Located(points, placements, cells, references)

    def _require_found(self, points: Array, values: Array | None, found: Array) -> None:
        if not found.all():
            others = f" (nor do {(~found).sum() - 1} more)" * bool((~found).sum() > 1)
            shape = ""
            if self.moves and values is not None:
                shape = f" of the shape at {self.structure.box.describe(values)}"
            raise ValueError(
                f"point {format_point(points[found.argmin()])} lies in no part{shape}{others}; "
                "pass points inside the domain"
            )

    def gauged(self, entries: Entries) -> Entries:
        """Entries whose plain sum is that of a probe of these, also if the model floats."""
        whole = self.structure.whole
        if whole is None or whole.gauge is None:
            return entries
        dofs = self.whole_dofs(entries)
        weights = -(whole.gauge.motions[:, dofs] @ entries.weight) @ whole.gauge.weights
        np.add.at(weights, dofs, entries.weight)
        return self.of_whole(np.zeros(len(weights), np.int64), np.arange(len(weights)), weights)

    def whole_dofs(self, entries: Entries) -> Array:
        """Entries name a part and its own dof. These are the same dofs of the whole mesh."""
        whole, starts = self.structure.whole, self.structure.starts
        assert whole is not None
        numbers = np.zeros(starts[-1], np.int64)
        numbers[starts[whole.part] + whole.dof] = np.arange(len(whole.dof))
        return numbers[starts[entries.placement] + entries.dof]

    def movers(self, placements: Array) -> Array:
        """The model's parameters that move the cells of these placements."""
        structure = self.structure
        if structure.whole is not None:
            motion = structure.whole.grid.motion
            return np.zeros(0, np.int64) if motion is None else motion.coefficients.used
        motions = {p: structure.part_at(p).body.grid.motion for p in placements}
        slots = join(
            structure.layout.slots[p, motion.coefficients.used]
            for p, motion in motions.items()
            if motion is not None
        )
        return np.unique(slots[slots < len(structure.parameters)])

    @cached_property
    def hidden_cells(self) -> dict[int, Array]:
        """The cells of placements that files and plots leave to a neighbour."""
        return hidden_cells(self.structure)

    def shapes(self, members: Array, values: Array) -> list[Grid]:
        """The physical grid of each of these placements, or the one that they share."""
        grid = self.structure.part_at(members[0]).body.grid
        if grid.motion is None:
            return [grid]
        return [grid.moved(local) for local in self.structure.local_values(values, members)]

    def of_whole(self, rows: Array, dofs: Array, weights: Array) -> Entries:
        """Functionals of the dofs of a decomposed model's mesh."""
        whole = self.structure.whole
        assert whole is not None
        return Entries(rows, whole.part[dofs], whole.dof[dofs], weights)

    def _in_whole(self, points: Array, values: Array | None, found: Array) -> Iterator[Entries]:
        assert self.structure.whole is not None
        grid = self.structure.whole.grid
        matrix, outside = (grid if values is None else grid.moved(values)).locate(points)
        found[:] = outside == 0
        nodal, components = matrix.tocoo(), self.structure.components
        rows, dofs = unroll(nodal.row, components), unroll(nodal.col, components)
        yield self.of_whole(rows, dofs, np.repeat(nodal.data, components))

    def _in_placements(self, points: Array, values: Array, found: Array) -> Iterator[Entries]:
        layout, components = self.structure.layout, self.structure.components
        charts, chart_of, boxes = self._charts(values) if self.moves else self._fixed_charts
        point, placement = boxes.holding(points)
        # Nodes first: they are cheap to find, and a mesh that matches has nothing else.
        for cells_too in (False, True):
            for chart, at in grouped(chart_of[placement]):
                at, grid = at[~found[point[at]]], charts[chart]
                local = layout.unplace(placement[at], points[point[at], None])[:, 0]
                if cells_too:
                    matrix, outside = grid.locate(local, layout.noise)
                    hits = np.flatnonzero(outside == 0)
                else:
                    nodes = grid.match(local, layout.noise)
                    hits = np.flatnonzero(nodes >= 0)
                    matrix = selection(np.maximum(nodes, 0), len(grid.nodes))
                hits = hits[np.unique(point[at[hits]], return_index=True)[1]]
                found[point[at[hits]]] = True
                nodal = matrix[hits].tocoo()
                pair = at[hits[nodal.row]]
                turn = field_rotation(layout.rotation[placement[pair]], components)
                entry, i, j = np.nonzero(turn)
                yield Entries(
                    point[pair[entry]] * components + i,
                    placement[pair[entry]],
                    nodal.col[entry] * components + j,
                    nodal.data[entry] * turn[entry, i, j],
                )

    def _charts(self, values: Array) -> tuple[list[Grid], Array, Boxes]:
        """The distinct physical grids, the one of each placement, and the placements' boxes."""
        charts: list[Grid] = []
        chart_of = np.empty(len(self.structure.widths), np.int64)
        for members in self.structure.members:
            shapes = self.shapes(members, values)
            chart_of[members] = len(charts) + np.arange(len(shapes))
            charts += shapes
        bounds = np.array([grid.bounds for grid in charts])[chart_of]
        return charts, chart_of, placed_boxes(self.structure.layout, bounds[:, 0], bounds[:, 1])

    @cached_property
    def _fixed_charts(self) -> tuple[list[Grid], Array, Boxes]:
        return self._charts(self.structure.box.centre[0])
