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

# A point that lies outside a cell by only this share of the cell counts as inside.
_INSIDE = 1e-8
# Points that lie apart by only this share of the mesh's extent are at the same place.
_SAME_PLACE = 1e-12
# The number of points that are searched for at once, which bounds the memory of their candidates.
_BATCH = 20_000
# Newton's method settles in a few steps inside a cell. Outside, it may never settle.
_MOST_NEWTON_STEPS = 20
# A straight cell's box grows by this share, since a neighbour's node may lie just outside.
_STRAIGHT_PADDING = 0.06
# A curved cell's box grows by this share, since the cell bulges beyond its points.
_CURVED_PADDING = 0.25


class Bounds(NamedTuple):
    """The corners of an axis-aligned box."""

    low: Array
    high: Array


class CellHits(NamedTuple):
    """The points for which a cell was found.

    Attributes:
        points: The positions of these points among all that were searched for.
        cells: The cell of each point.
        reference: The reference coordinates of each point in its cell.
        distances: How far each point lies outside its cell, in cells; 0 inside.
    """

    points: Array
    cells: Array
    reference: Array
    distances: Array


class Tiling(NamedTuple):
    """A grid's cells, cut into linear ones.

    Attributes:
        nodes: The node whose value each point shows.
        to_points: The matrix that takes the grid's vertices to the points.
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
        cell_vertices: The vertices of each cell.
        shape_element: The element that maps the reference cell onto a cell's vertices.
        cell_nodes: The field's nodes in each cell.
        element: The field's element.
        components: The number of the field's values at a node.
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
        segment = Element.equispaced(simplex=True, degree=1, dim=1)
        no_cells = np.zeros((0, 2), np.int64)
        return cls(
            vertices=points,
            cell_vertices=no_cells,
            shape_element=segment,
            cell_nodes=no_cells,
            element=segment,
            components=components,
            motion=None,
        )

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self.vertices.shape[1]

    @property
    def _is_cloud(self) -> bool:
        return len(self.cell_nodes) == 0

    # The nodes and their dofs.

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
        if self._is_cloud:
            return self.vertices
        return self.to_nodes @ self.vertices

    @cached_property
    def to_nodes(self) -> Sparse:
        """The matrix that takes vertices to nodes."""
        _, first_mentions = np.unique(self.cell_nodes, return_index=True)
        cells, local_nodes = np.divmod(first_mentions, self.cell_nodes.shape[1])
        # A node at a vertex must lie exactly there, so weights of about 0 and 1 are rounded.
        weights = self.shape_element.values(self.element.points)
        is_whole = np.abs(weights - weights.round()) < 1e-12
        weights = np.where(is_whole, weights.round(), weights)
        return self._from_vertices(cells, weights[local_nodes])

    def _from_vertices(self, cells: Array, weights: Array) -> Sparse:
        """The matrix whose row i combines the vertices of ``cells[i]`` with ``weights[i]``."""
        row_count, vertices_of_cell = weights.shape
        rows = np.repeat(np.arange(row_count), vertices_of_cell)
        shape = (row_count, len(self.vertices))
        matrix = from_entries([rows], [self.cell_vertices[cells]], [weights], shape)
        matrix.eliminate_zeros()
        return matrix

    # The shape.

    @cached_property
    def extent(self) -> float:
        """The longest side of the bounding box, or 1 for a single point."""
        return float(np.ptp(self.vertices, axis=0).max()) or 1.0

    @cached_property
    def bounds(self) -> Bounds:
        """A box that holds every cell, with room to spare."""
        if self._is_cloud:
            padding = _INSIDE * self.extent
            return Bounds(self.vertices.min(axis=0) - padding, self.vertices.max(axis=0) + padding)
        return Bounds(self._cell_boxes.low.min(axis=0), self._cell_boxes.high.max(axis=0))

    def moved(self, values: Array) -> "Grid":
        """The physical shape at one point of the parameter box."""
        if self.motion is None:
            return self
        vertices = self.motion(values[None]).reshape(self.vertices.shape)
        grid = replace(self, vertices=vertices, motion=None)
        # This matrix does not depend on the shape, so the new grid's cache is filled with it.
        vars(grid)["to_nodes"] = self.to_nodes
        return grid

    def moves(self, nodes: Array) -> bool:
        """Whether these nodes ever leave their place."""
        if self.motion is None:
            return False
        vertices = np.unique(self.to_nodes[nodes].indices)
        coordinates = unroll(vertices, self.dim)
        motion = self.motion.entries(coordinates)
        if len(motion.coefficients.used):
            return True
        # No parameter moves them, but they may be displaced by a constant.
        any_values = np.zeros((1, motion.coefficients.arity))
        displacement = motion(any_values)[0] - self.vertices.ravel()[coordinates]
        return largest(displacement) > 1e-13 * self.extent

    @cached_property
    def cracked(self) -> bool:
        """Whether two nodes share a place, as on the faces of a crack."""
        if self._is_cloud:
            return False
        return bool(self._node_tree.query_pairs(_SAME_PLACE * self.extent))

    # The search for points.

    def match(self, points: Array, noise: float = 0.0) -> Array:
        """The node at each point, or -1. ``noise`` is the round-off in the points."""
        reach = _SAME_PLACE * self.extent + noise + self._coordinate_round_off
        distances, nodes = self._node_tree.query(points, distance_upper_bound=reach)
        return np.where(np.isfinite(distances), nodes, -1)

    def locate(self, points: Array, noise: float = 0.0, slack: float = 0.0) -> tuple[Sparse, Array]:
        """The matrix that interpolates nodal values at ``points``, and how far outside each is.

        The distance is in cells: 0 inside, up to ``slack`` nearby, and else infinite, with an
        empty row. ``noise`` is the round-off in the points.
        """
        # A point at a node takes that node's value, and needs no cell.
        nodes = self.match(points, noise)
        at_nodes = np.flatnonzero(nodes >= 0)
        rows = [at_nodes]
        columns = [nodes[at_nodes]]
        weights = [np.ones(len(at_nodes))]
        distances = np.where(nodes < 0, np.inf, 0.0)

        if not self._is_cloud:
            elsewhere = np.flatnonzero(nodes < 0)
            for start in range(0, len(elsewhere), _BATCH):
                batch = elsewhere[start : start + _BATCH]
                hits = self.find_cells(points[batch], noise, slack)
                located = batch[hits.points]
                distances[located] = hits.distances
                basis = self.element.values(hits.reference)
                rows.append(np.repeat(located, basis.shape[1]))
                columns.append(self.cell_nodes[hits.cells])
                # A point on a facet must not read the nodes off that facet, even by round-off.
                weights.append(np.where(np.abs(basis) < 1e-13, 0.0, basis))

        matrix = from_entries(rows, columns, weights, (len(points), len(self.nodes)))
        matrix.eliminate_zeros()
        return matrix, distances

    def find_cells(self, points: Array, noise: float = 0.0, slack: float = 0.0) -> CellHits:
        """The nearest cell of each point that lies at most ``slack`` cells outside the mesh.

        ``noise`` is the round-off in the points.
        """
        # A candidate is a pair of a point and a cell whose box holds it.
        boxes = self._cell_boxes
        point_of, cell_of = boxes.holding(points)
        reference, gaps = self.pull_back(points[point_of], cell_of)

        cell_sizes = (boxes.high[cell_of] - boxes.low[cell_of]).min(axis=1)
        distances = np.maximum(self.shape_element.outside(reference), gaps / cell_sizes)
        round_off = 10 * (noise + self._coordinate_round_off) / cell_sizes
        distances[distances <= _INSIDE + round_off] = 0.0

        nearest_first = np.lexsort((distances, point_of))
        _, first_of_point = np.unique(point_of[nearest_first], return_index=True)
        best = nearest_first[first_of_point]
        best = best[distances[best] <= slack]
        return CellHits(point_of[best], cell_of[best], reference[best], distances[best])

    def pull_back(self, points: Array, cells: Array) -> tuple[Array, Array]:
        """The reference coordinates of each point in its cell, by the Gauss-Newton method.

        Returns:
            The coordinates, and the distance from each point to their image. It is not zero for a
            point off a surface, or far outside its cell.
        """
        element = self.shape_element
        # With the point as the origin, the image of its reference coordinates must be zero.
        corners = self.vertices[self.cell_vertices[cells]] - points[:, None]
        reference = np.tile(element.points.mean(axis=0), (len(points), 1))
        unsettled = np.arange(len(points))
        for _ in range(_MOST_NEWTON_STEPS):
            before = reference[unsettled]
            steps = _gauss_newton_steps(element, corners[unsettled], before)
            # Far from the reference cell, a curved cell's map may fold over.
            after = np.clip(before - steps, -0.5, 1.5)
            reference[unsettled] = after
            changes = np.abs(after - before).max(axis=1, initial=0.0)
            unsettled = unsettled[changes > 1e-12]
            if not len(unsettled):
                break
        images = (element.values(reference)[:, None] @ corners)[:, 0]
        return reference, np.linalg.norm(images, axis=1)

    @cached_property
    def _coordinate_round_off(self) -> float:
        """The round-off in the mesh's coordinates, which grows with the distance from 0."""
        return 1e-15 * np.abs(self.bounds).max()

    @cached_property
    def _node_tree(self) -> cKDTree:
        return cKDTree(self.nodes, balanced_tree=False)

    @cached_property
    def _cell_boxes(self) -> Boxes:
        corners = self.vertices[self.cell_vertices]
        low = corners.min(axis=1)
        high = corners.max(axis=1)
        share = _STRAIGHT_PADDING if self.shape_element.degree == 1 else _CURVED_PADDING
        padding = share * (high - low)
        # A flat cell in space gets a box of some thickness, too.
        padding += 1e-6 * padding.max(axis=1, keepdims=True)
        return Boxes(low - padding, high + padding)

    # Linear cells for files and plots.

    @cached_property
    def tiling(self) -> Tiling:
        """Linear cells that tile the mesh, for files and plots.

        The points are the nodes, followed by their *images*: in a periodic mesh a node lies on
        both sides, and the far side needs a point of its own.
        """
        nodes = np.arange(len(self.nodes))
        pieces = self.element.pieces
        if self._is_cloud:
            identity = selection(nodes, len(nodes))
            return Tiling(nodes, identity, self.cell_nodes[:, pieces], self.cell_nodes)

        # A cell needs an image wherever its own shape puts a node away from that node's place.
        weights = self.shape_element.values(self.element.points)
        shifts = weights @ self.vertices[self.cell_vertices] - self.nodes[self.cell_nodes]
        cells, local_nodes = np.nonzero(np.abs(shifts).max(axis=2) > 1e-6 * self.extent)
        shifted_nodes = self.cell_nodes[cells, local_nodes]

        # Cells that shift a node alike share the image. Adding 0.0 turns -0.0 into 0.0.
        rounded_shifts = np.rint(1e5 * shifts[cells, local_nodes] / self.extent) + 0.0
        first, image = distinct_rows(np.column_stack([shifted_nodes, rounded_shifts]))
        cell_points = self.cell_nodes.copy()
        cell_points[cells, local_nodes] = len(nodes) + image
        to_images = self._from_vertices(cells[first], weights[local_nodes[first]])

        return Tiling(
            nodes=np.concatenate([nodes, shifted_nodes[first]]),
            to_points=scipy.sparse.vstack([self.to_nodes, to_images], "csr"),
            cells=cell_points[:, pieces],
            cell_points=cell_points,
        )


def _gauss_newton_steps(element: Element, corners: Array, reference: Array) -> Array:
    """What to subtract from reference coordinates so that their images approach the origin.

    Args:
        element: The element that maps the reference cell onto the corners.
        corners: The corners of a cell for each point, ``(n, corners, gdim)``.
        reference: The points, ``(n, tdim)``.
    """
    images = element.values(reference)[:, None] @ corners
    jacobians = element.slopes(reference) @ corners
    normal_matrices = jacobians @ jacobians.transpose(0, 2, 1)
    # A slightly larger diagonal keeps the matrix of a degenerate cell regular.
    identity = np.eye(element.dim)
    normal_matrices += 1e-15 * normal_matrices * identity + 1e-300 * identity
    right_hand_sides = jacobians @ images.transpose(0, 2, 1)
    return np.linalg.solve(normal_matrices, right_hand_sides)[:, :, 0]


def format_point(point: Array) -> str:
    """``(2.7375, 0.5)`` for a message."""
    without_negative_zeros = point + 0.0
    return "(" + ", ".join(f"{x:.8g}" for x in without_negative_zeros) + ")"
