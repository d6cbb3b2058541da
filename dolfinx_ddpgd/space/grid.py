"""A mesh and its Lagrange space as arrays, and the search for points in it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.spatial import cKDTree

from ..base.arrays import Array, Sparse, distinct_rows, from_entries, largest, selection, unroll
from ..separated.separated import Separated
from .boxes import Boxes
from .dof_layout import DofLayout
from .element import Element

ROUND_OFF = 1e-8  # of a cell: a point that is so little outside counts as inside
_BATCH = 20_000


class Tiling(NamedTuple):
    """A grid's cells, cut into linear ones.

    Attributes:
        nodes: The node whose value each point shows.
        to_points: The matrix that takes the grid's vertices to those points.
        cells: The points of each piece of each cell, ``(cells, pieces, corners)``.
        cell_points: The point at each node of each cell.
    """

    nodes: Array
    to_points: Sparse
    cells: Array
    cell_points: Array


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells, and the nodes that carry the field. A grid without cells is a cloud of nodes.

    Attributes:
        vertices: The geometry's points, ``(n, gdim)``.
        cell_vertices: Those of each cell.
        shape_element: Maps the reference cell onto them.
        cell_nodes: The field's nodes in each cell.
        element: The field's element.
        components: The field's values at a node.
        motion: The flattened vertices as a function of the parameters, if they are one.
    """

    vertices: Array
    cell_vertices: Array
    shape_element: Element
    cell_nodes: Array
    element: Element
    components: int
    motion: Separated | None

    @classmethod
    def cloud(cls, points: Array, components: int) -> "Grid":
        """Nodes without cells: the field is known at them and nowhere else."""
        element, none = Element(True, 1, np.array([[0.0], [1.0]])), np.zeros((0, 2), np.int64)
        return cls(points, none, element, none, element, components, None)

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self.vertices.shape[1]

    @cached_property
    def dof_layout(self) -> DofLayout:
        """How the dofs lie on the nodes."""
        return DofLayout(self.components, self.dim)

    def centred(self, points: Array) -> Array:
        """Coordinates about the middle of the mesh, in units of its size."""
        return (points - self.vertices.mean(axis=0)) / self.extent

    def near_null_space(self) -> Array:
        """The constants and the rigid motions about the middle, shape ``(dofs, motions)``."""
        motions = self.dof_layout.rigid_motions(self.centred(self.nodes))
        return motions.reshape(-1, motions.shape[-1])

    @cached_property
    def nodes(self) -> Array:
        """The coordinates of the field's nodes."""
        return self.to_nodes @ self.vertices if len(self.cell_nodes) else self.vertices

    @cached_property
    def to_nodes(self) -> Sparse:
        """The matrix that takes vertices to nodes."""
        _, first = np.unique(self.cell_nodes, return_index=True)
        cell, local = np.divmod(first, self.cell_nodes.shape[1])
        weights = self.shape_element.values(self.element.points)
        weights = np.where(np.abs(weights - weights.round()) < 1e-12, weights.round(), weights)
        return _interpolation(weights[local], self.cell_vertices[cell], len(self.vertices))

    @cached_property
    def extent(self) -> float:
        """The longest side of the bounding box."""
        return float(np.ptp(self.vertices, axis=0).max()) or 1.0

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The corners of a box that holds every cell."""
        if not len(self.cell_nodes):
            pad = ROUND_OFF * self.extent
            return self.vertices.min(axis=0) - pad, self.vertices.max(axis=0) + pad
        return self._boxes.low.min(axis=0), self._boxes.high.max(axis=0)

    def moved(self, values: Array) -> "Grid":
        """The physical shape at one point of the parameter box."""
        if self.motion is None:
            return self
        vertices = self.motion(values[None]).reshape(self.vertices.shape)
        grid = replace(self, vertices=vertices, motion=None)
        vars(grid)["to_nodes"] = self.to_nodes
        return grid

    def moves(self, nodes: Array) -> bool:
        """Whether these nodes ever leave their place."""
        if self.motion is None:
            return False
        entries = unroll(np.unique(self.to_nodes[nodes].indices), self.dim)
        motion = self.motion.entries(entries)
        if len(motion.coefficients.used):
            return True
        position = motion(np.zeros((1, motion.coefficients.arity)))[0]
        return largest(position - self.vertices.ravel()[entries]) > 1e-13 * self.extent

    @cached_property
    def cracked(self) -> bool:
        """Whether two nodes share a place, as on the faces of a crack."""
        return bool(len(self.cell_nodes) and self._tree.query_pairs(1e-12 * self.extent))

    def match(self, points: Array, noise: float = 0.0) -> Array:
        """The node at each point, or -1. ``noise`` is the round-off in the points."""
        reach = 1e-12 * self.extent + noise + 1e-15 * np.abs(self.bounds).max()
        distance, node = self._tree.query(points, distance_upper_bound=reach)
        return np.where(np.isfinite(distance), node, -1)

    def locate(self, points: Array, noise: float = 0.0, slack: float = 0.0) -> tuple[Sparse, Array]:
        """The matrix that interpolates nodal values at ``points``, and how far outside each is.

        The distance is in cells: 0 inside, up to ``slack`` nearby, and else infinite, with an
        empty row.
        """
        node = self.match(points, noise)
        outside = np.where(node < 0, np.inf, 0.0)
        rows, columns, weights = [np.flatnonzero(node >= 0)], [node[node >= 0]], []
        weights.append(np.ones(len(rows[0])))
        rest = np.flatnonzero(node < 0)
        for start in range(0, len(rest) if len(self.cell_nodes) else 0, _BATCH):
            batch = rest[start : start + _BATCH]
            found, cell, reference, distance = self.find_cells(points[batch], noise, slack)
            outside[batch[found]] = distance
            values = self.element.values(reference)
            rows.append(np.repeat(batch[found], values.shape[1]))
            columns.append(self.cell_nodes[cell])
            weights.append(np.where(np.abs(values) < 1e-13, 0.0, values))
        matrix = from_entries(rows, columns, weights, (len(points), len(self.nodes)))
        matrix.eliminate_zeros()
        return matrix, outside

    def find_cells(
        self, points: Array, noise: float = 0.0, slack: float = 0.0
    ) -> tuple[Array, Array, Array, Array]:
        """The points that a cell holds, that cell, their place in it, and how far outside."""
        point, cell = self._boxes.holding(points)
        reference, off = self.pull_back(points[point], cell)
        size = (self._boxes.high - self._boxes.low)[cell].min(axis=1)
        noise += 1e-15 * np.abs(self.bounds).max()
        distance = np.maximum(self.shape_element.outside(reference), off / size)
        distance = np.where(distance <= ROUND_OFF + 10 * noise / size, 0.0, distance)
        order = np.lexsort((distance, point))
        best = order[np.unique(point[order], return_index=True)[1]]
        best = best[distance[best] <= slack]
        return point[best], cell[best], reference[best], distance[best]

    def pull_back(self, points: Array, cells: Array) -> tuple[Array, Array]:
        """Reference coordinates by Newton's method, and the distance that is left."""
        element = self.shape_element
        corners = self.vertices[self.cell_vertices[cells]] - points[:, None]
        reference = np.tile(element.points.mean(axis=0), (len(points), 1))
        active = np.arange(len(points))
        for _ in range(20):
            gap = element.values(reference[active])[:, None] @ corners[active]
            jacobian = element.slopes(reference[active]) @ corners[active]
            normal = jacobian @ jacobian.transpose(0, 2, 1)
            normal += 1e-15 * normal * np.eye(element.dim) + 1e-300 * np.eye(element.dim)
            step = np.linalg.solve(normal, jacobian @ gap.transpose(0, 2, 1))[:, :, 0]
            moved = np.clip(reference[active] - step, -0.5, 1.5)
            unsettled = np.abs(moved - reference[active]).max(axis=1, initial=0.0) > 1e-12
            reference[active] = moved
            active = active[unsettled]
            if not len(active):
                break
        gap = (element.values(reference)[:, None] @ corners)[:, 0]
        return reference, np.linalg.norm(gap, axis=1)

    @cached_property
    def tiling(self) -> Tiling:
        """Linear cells that tile the mesh, for files and plots."""
        pieces, count = self.element.pieces, len(self.nodes)
        if not len(self.cell_nodes):
            cloud = selection(np.arange(count), count)
            return Tiling(np.arange(count), cloud, self.cell_nodes[:, pieces], self.cell_nodes)
        # In a periodic mesh a node lies on both sides, and the far side needs a point of its own.
        weights = self.shape_element.values(self.element.points)
        gaps = weights @ self.vertices[self.cell_vertices] - self.nodes[self.cell_nodes]
        cell, local = np.nonzero(np.abs(gaps).max(axis=2) > 1e-6 * self.extent)
        images = np.column_stack(
            [self.cell_nodes[cell, local], np.rint(1e5 * gaps[cell, local] / self.extent)]
        )
        first, image = distinct_rows(images + 0.0)
        points = self.cell_nodes.copy()
        points[cell, local] = count + image
        cell, local = cell[first], local[first]
        to_images = _interpolation(weights[local], self.cell_vertices[cell], len(self.vertices))
        return Tiling(
            np.concatenate([np.arange(count), self.cell_nodes[cell, local]]),
            scipy.sparse.vstack([self.to_nodes, to_images], "csr"),
            points[:, pieces],
            points,
        )

    @cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(self.nodes, balanced_tree=False)

    @cached_property
    def _boxes(self) -> Boxes:
        corners = self.vertices[self.cell_vertices]
        low, high = corners.min(axis=1), corners.max(axis=1)
        # A curved cell bulges beyond its points, and a neighbour's node may lie just outside.
        pad = (0.06 if self.shape_element.degree == 1 else 0.25) * (high - low)
        pad += 1e-6 * pad.max(axis=1, keepdims=True)
        return Boxes(low - pad, high + pad)


def _interpolation(weights: Array, columns: Array, size: int) -> Sparse:
    rows = np.repeat(np.arange(len(weights)), weights.shape[1])
    matrix = from_entries([rows], [columns], [weights], (len(weights), size))
    matrix.eliminate_zeros()
    return matrix


def format_point(point: Array) -> str:
    """``(2.7375, 0.5)`` for a message."""
    return "(" + ", ".join(f"{x:.8g}" for x in point + 0.0) + ")"
