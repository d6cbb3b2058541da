"""Exporting a field that is affine in the unknown, such as a flux or a stress.

The unknown and its derivatives are replaced by constants, and DOLFINx evaluates the expression for
unit values of those. That gives a small matrix at each point of each cell. Most are equal, so
only the distinct ones are separated in the parameters.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from ufl import classes as c
from ufl.algorithms import expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import unique_post_traversal

from ..base.arrays import Array, Sparse, largest
from ..base.errors import ConvergenceError
from ..base.parallel import concatenated
from ..problem.outputs import UNKNOWN, Field
from ..results.sites import Interpolation, Sites
from ..separated.separated import Separated
from ..space.derivatives import derivative_count
from ..space.element import Element
from .compat import compiled_expression
from .separation import Quantity, Separator

_LINEAR_IN_ALL = (c.Sum, c.Indexed, c.ComponentTensor, c.IndexSum, c.ListTensor, c.Grad, c.Variable)
# On a border of materials a cell has its own. So values are extrapolated from two points so far,
# and twice so far, towards its middle. FFCx would round a much shorter step away.
_INSIDE = 2e-5
_HUGE = 2.0**200  # a unit value beside which the field's constant part is lost in round-off
_CHECKED_CELLS = 1000
_ROUGH_INSIDE = 0.02  # the error of interpolation in a cell from which the user is warned


class CheckedField(NamedTuple):
    """An expression with its derivatives expanded, and the order of the highest of the unknown.

    ``form`` reads the same constants and functions, and is never assembled.
    """

    expression: Any
    order: int
    form: Any
    may_have_pole: bool


def checked_fields(fields: Any, space: Any, who: str) -> dict[str, CheckedField]:
    """A caller's ``fields``."""
    fields = {} if fields is None else fields
    if not isinstance(fields, Mapping) or not all(
        isinstance(name, str) and name for name in fields
    ):
        raise TypeError(f"{who}: fields must be a dictionary {{name: UFL expression}}")
    if UNKNOWN in fields:
        raise ValueError(f'{who}: "{UNKNOWN}" names the unknown; give the field another name')
    return {
        name: _checked(given, space, f'{who}: field "{name}"') for name, given in fields.items()
    }


def _checked(given: Any, space: Any, what: str) -> CheckedField:
    if not isinstance(given, c.Expr) or isinstance(given, c.Condition) or given.ufl_free_indices:
        raise TypeError(
            f"{what} must be a UFL expression without a measure or a free index, such as "
            f"-k * grad(u), not {type(given).__name__}"
        )
    expression = remove_complex_nodes(expand_derivatives(given))
    orders: dict[Any, int] = {}  # of the nodes that read the unknown
    for node in unique_post_traversal(expression):
        if isinstance(node, c.Argument) and node != ufl.TrialFunction(space):
            raise ValueError(f"{what} must be written in the trial function of a, and no other")
        if isinstance(node, c.Restricted | c.GeometricFacetQuantity):
            raise ValueError(f"{what} reads a facet, but a field has its values in cells")
        if isinstance(node, c.Coefficient) and node.function_space.mesh is not space.mesh:
            raise ValueError(f"{what} reads a Function on another mesh; interpolate it")
        reading = [operand in orders for operand in node.ufl_operands]
        if any(reading) and not _is_linear(node, reading):
            raise ValueError(
                f"{what} is not affine in the unknown; pass the stress or the flux itself, and "
                'take its magnitude or component="von_mises" where you use it'
            )
        if any(reading) or isinstance(node, c.Argument):
            below = max((orders.get(operand, 0) for operand in node.ufl_operands), default=0)
            orders[node] = below + isinstance(node, c.Grad)
    if orders.get(expression, 0) > 2:
        raise ValueError(f"{what} reads more than second derivatives of the unknown")
    form = ufl.inner(expression, expression) * ufl.dx(space.mesh)
    may_have_pole = expression in orders and any(
        map(_divides_by_x, unique_post_traversal(expression))
    )
    return CheckedField(
        expression, max(orders.get(expression, 0), int(may_have_pole)), form, may_have_pole
    )


def _divides_by_x(node: Any) -> bool:
    """As the hoop strain ``u[0] / r`` does, whose limit on the axis is a derivative."""
    below = unique_post_traversal(node.ufl_operands[1]) if isinstance(node, c.Division) else ()
    return any(isinstance(operand, c.SpatialCoordinate) for operand in below)


def _is_linear(node: Any, reading: list[bool]) -> bool:
    """Whether a node is affine in those of its operands that read the unknown."""
    if isinstance(node, c.Product):
        return not all(reading)
    if isinstance(node, c.Division):
        return not reading[1]
    return isinstance(node, _LINEAR_IN_ALL) or (isinstance(node, c.Conditional) and not reading[0])


class _FromInside:
    """An expression at some reference points, as each cell's own limit there. Collective."""

    def __init__(self, expression: Any, points: Array, middle: Array, mesh: Any) -> None:
        self.steps = _INSIDE * (middle - points)
        both = np.vstack([points + self.steps, points + 2 * self.steps])
        self._compiled, self._mesh = compiled_expression(expression, both, mesh.comm), mesh
        self._shape = 2, len(points), math.prod(expression.ufl_shape)

    def __call__(self, cells: Array) -> Array:
        """In some of this rank's cells: ``(cells, points, size)``."""
        near, far = self.near_and_far(cells)
        return 2 * near - far

    def near_and_far(self, cells: Array) -> Array:
        """The same one step and two steps towards the middle, along a first axis."""
        found = self._compiled.eval(self._mesh, cells) if len(cells) else np.zeros(0)
        return found.reshape(len(cells), *self._shape).swapaxes(0, 1)


def _is_pole(near: Array, far: Array) -> Array:
    """Whether values fall as the inverse of the distance from their point."""
    return (np.abs(near - 2 * far) < 0.01 * np.abs(near)) & (near != 0)


class _Tables:
    """Evaluates a field's matrices at an element's points, as the parameters stand. Collective."""

    def __init__(self, field: CheckedField, separator: Separator, element: Element) -> None:
        self.element, numbering = element, separator.numbering
        mesh, grid = numbering.mesh, numbering.grid
        count = derivative_count(grid.dim, field.order)
        self._units = fem.Constant(mesh, np.zeros(grid.components * count))
        places = np.arange(grid.components * count).reshape(grid.components, count)
        replaced, node, first = {}, ufl.TrialFunction(numbering.space), 0
        for k in range(field.order + 1):
            own = places[:, first : first + grid.dim**k].reshape(node.ufl_shape)
            replaced[node] = self._entries(own)
            node, first = c.Grad(node), first + grid.dim**k
        where = element.points, element.points.mean(axis=0), mesh
        self._expression = _FromInside(ufl.replace(field.expression, replaced), *where)
        self.columns, self._places = 1 + places.size, places
        self.may_have_pole = field.may_have_pole
        self._jacobian = _FromInside(ufl.Jacobian(mesh), *where) if field.may_have_pole else None

    def _entries(self, places: Array) -> Any:
        if not places.ndim:
            return self._units[int(places)]
        return ufl.as_tensor([self._entries(np.asarray(row)) for row in places])

    def times(self, units: Array, cells: Array) -> Array:
        """The field near and far in some of this rank's cells, for these derivatives."""
        self._units.value = units
        return self._expression.near_and_far(cells)

    def __call__(self, cells: Array) -> Array:
        """The matrices there, ``(cells, points, size, columns)``."""
        units = _HUGE * np.eye(self.columns)[:, 1:]
        constant, *others = (self.times(unit, cells) for unit in units)
        near, far = np.stack([constant, *((each - constant) / _HUGE for each in others)], axis=-1)
        tables = 2 * near - far
        if self._jacobian is not None and len(cells):
            # At a pole, what the unknown gains on the steps inwards does not vanish with them.
            reference = self._jacobian.steps[..., None]
            jacobians = self._jacobian(cells).reshape(*tables.shape[:2], -1, reference.shape[1])
            steps = (jacobians @ reference).swapaxes(2, 3)
            for value in 1 + self._places[:, 0]:
                first, second = near[..., value, None], far[..., value, None]
                slopes = slice(value + 1, value + 1 + steps.shape[-1])
                tables[..., slopes] += 2 * (first - second) * _is_pole(first, second) * steps
        return tables


class ExportedField(NamedTuple):
    """A field as data, its table as a quantity, and what the user must be told of it."""

    field: Field
    quantity: Quantity
    notes: list[str]


def exported_field(
    name: str, checked: CheckedField, separator: Separator, motion: Separated | None
) -> ExportedField:
    """The targets are borrowed. Collective."""
    grid, what, rng = separator.numbering.grid, f'field "{name}"', np.random.default_rng(23)
    own, rough = grid.element, rng.standard_normal((len(grid.nodes), grid.components))
    field, quantity, regular = _separated(name, checked, separator, own, motion)
    at_nodes, inside = _misses(field, checked, separator, rough, regular)
    allowed = 1e-6 + 100 * (quantity.flaw[0].error if quantity.flaw else 0.0)
    if not at_nodes <= allowed:
        raise ConvergenceError(
            f"{separator.who}: {what} does not separate: it is off by {at_nodes:.1e} against "
            "DOLFINx's own evaluation. It must depend smoothly on the parameters"
        )
    if inside <= 1e-8:
        return ExportedField(field, quantity, [])

    # A coefficient is curved in its cells, or jumps there.
    if np.ptp(field.kinds, axis=1).any() and own.degree <= 2:
        finer = Element.equispaced(own.simplex, 2 * own.degree, own.dim)  # which includes the nodes
        field, quantity, _ = _separated(name, checked, separator, finer, motion)
    slopes = rng.uniform(0.5, 1, (grid.dim, grid.components)) / grid.extent
    smooth = 1 + (grid.nodes - grid.nodes.min(axis=0)) @ slopes
    inside = _misses(field, checked, separator, smooth, regular)[1]
    note = (
        f"{what} has a coefficient that jumps or bends sharply inside cells, so between the nodes "
        f"it is off by about {inside:.0e} of its size; let the mesh follow the materials, or give "
        "each cell one value in a DG0 Function"
    )
    return ExportedField(field, quantity, [note] if inside > _ROUGH_INSIDE else [])


def _separated(
    name: str,
    checked: CheckedField,
    separator: Separator,
    element: Element,
    motion: Separated | None,
) -> tuple[Field, Quantity, Array]:
    """The field, its table, and the cells in which that has no pole."""
    numbering, tables = separator.numbering, _Tables(checked, separator, element)
    points = _trial_points(separator)
    first, kinds, poles = _kinds(tables, separator, points)
    cells, point = np.divmod(first, len(element.points))
    distinct, cell = np.unique(cells, return_inverse=True)
    local, order = numbering.own_cells(distinct)

    def read(_: Array) -> Array:
        return concatenated(numbering.comm, tables(local))[order][cell, point]

    # The columns have different units, so each is sampled at its own scale.
    scales = np.zeros(tables.columns)
    for values in points:
        separator.targets.set(values)
        scales = np.fmax(scales, np.abs(read(values)).max(axis=(0, 1)))
    scales = np.where((scales > 0) & np.isfinite(scales), scales, 1.0)
    suspects = separator.reaching(separator.read_by(checked.form))
    quantity = separator.vector(lambda at: (read(at) / scales).ravel(), suspects, f'field "{name}"')
    vectors = quantity.separated.vectors
    rescaled = Sparse(vectors @ scipy.sparse.diags(np.resize(scales, vectors.shape[1])))
    table, shape = replace(quantity.separated, vectors=rescaled), checked.expression.ufl_shape
    moving = motion if checked.order else None
    field = Field(name, tuple(shape), checked.order, element, kinds, table, moving)
    return field, quantity, np.flatnonzero(~poles.any(axis=1))


def _trial_points(separator: Separator) -> Array:
    box, rng = separator.targets.box, np.random.default_rng(21)
    return np.vstack([box.sample(rng, 3), box.corners(rng, 2)]) if box.names else box.centre


def _kinds(tables: _Tables, separator: Separator, points: Array) -> tuple[Array, Array, Array]:
    """One site of each kind, the kind of every site, and whether it is a pole.

    Sites are of one kind if their matrices are equal at all these points. A pole is of its own.
    """
    numbering, rng = separator.numbering, np.random.default_rng(22)
    topology = numbering.mesh.topology
    cells = np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)
    keys = np.zeros((len(cells), len(tables.element.points)), np.uint64)
    poles = np.zeros(keys.shape, np.uint8)
    for values in points:
        separator.targets.set(values)
        for units in _HUGE * np.eye(tables.columns)[:, 1:]:
            near, far = tables.times(units, cells)
            if tables.may_have_pole:
                poles |= _is_pole(near, far).any(axis=2)
            # The last 12 bits are round-off. Sums of odd multiples, which wrap around, are a hash.
            bits = ((2 * near - far + 0.0).view(np.uint64) + np.uint64(2048)) >> np.uint64(12)
            factors = rng.integers(2**63, size=bits.shape[2], dtype=np.uint64) | np.uint64(1)
            keys += ((bits ^ (bits >> np.uint64(29))) * factors).sum(axis=2)
    keys, poles = numbering.by_cell(keys), numbering.by_cell(poles)
    keys[poles > 0] += np.arange(1, 1 + (poles > 0).sum(), dtype=np.uint64)
    _, first, kinds = np.unique(keys, return_index=True, return_inverse=True)
    return first, kinds.reshape(keys.shape), poles


def _misses(
    field: Field, checked: CheckedField, separator: Separator, nodal: Array, cells: Array
) -> tuple[float, float]:
    """The field's errors at the nodes and inside some cells, against DOLFINx's for this unknown."""
    numbering, grid, rng = separator.numbering, separator.numbering.grid, np.random.default_rng(24)
    if not len(cells):
        return 0.0, 0.0
    unknown, nodes = fem.Function(numbering.space), grid.element.points
    unknown.x.array[:] = nodal[numbering.nodes].ravel()
    reference = np.vstack([nodes, np.full(grid.element.dim, 0.21)])
    given = ufl.replace(checked.expression, {ufl.TrialFunction(numbering.space): unknown})
    expression = _FromInside(given, reference, nodes.mean(axis=0), numbering.mesh)
    cells = np.sort(rng.permutation(cells)[:_CHECKED_CELLS])
    local, order = numbering.own_cells(cells)
    of_points = np.repeat(cells, len(reference))
    known = Interpolation.of(field, of_points, np.tile(reference, (len(cells), 1)))
    sites = Sites(grid, field, of_points[known.point], known.reference[:, None])
    summing = Sparse((known.weight, (known.point, np.arange(len(known.point)))))
    box, gaps, size = separator.targets.box, np.zeros(len(reference)), 1e-300
    for values in np.vstack([box.corners(rng, 4), box.sample(rng, 6)]) if box.names else box.centre:
        separator.targets.set(values)
        exact = concatenated(numbering.comm, expression(local))[order]
        found = summing @ sites(nodal[None, sites.nodes], values[None])[0, :, 0]
        gaps = np.maximum(gaps, np.abs(found.reshape(exact.shape) - exact).max(axis=(0, 2)))
        size = max(size, largest(exact))
    return numbering.comm.bcast((float(gaps[:-1].max() / size), float(gaps[-1] / size)))
