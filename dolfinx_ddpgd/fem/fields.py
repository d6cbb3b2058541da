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
from ..geometry.derivatives import derivative_count
from ..geometry.element import Element
from ..results.sites import Sites
from ..separated.separated import Separated
from ..structure.outputs import UNKNOWN, Field
from .compat import compiled_expression
from .separation import Quantity, Separator

_LINEAR_IN_ALL = (c.Sum, c.Indexed, c.ComponentTensor, c.IndexSum, c.ListTensor, c.Grad, c.Variable)
# On a border of materials a cell has its own. So values are extrapolated from two points so far,
# and twice so far, towards its middle. FFCx would round a much shorter step away.
_INSIDE = 2e-5
_HUGE = 2.0**200  # a unit value beside which the field's constant part is lost in round-off
_CHECKED_CELLS = 2000


class CheckedField(NamedTuple):
    """An expression with its derivatives expanded, and the order of the highest of the unknown.

    ``form`` reads the same constants and functions, and is never assembled.
    """

    expression: Any
    order: int
    form: Any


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
    return CheckedField(expression, orders.get(expression, 0), form)


def _is_linear(node: Any, reading: list[bool]) -> bool:
    """Whether a node is affine in those of its operands that read the unknown."""
    if isinstance(node, c.Product):
        return not all(reading)
    if isinstance(node, c.Division):
        return not reading[1]
    return isinstance(node, _LINEAR_IN_ALL) or (isinstance(node, c.Conditional) and not reading[0])


class _FromInside:
    """An expression at some reference points, as each cell's own limit there. Collective."""

    def __init__(self, expression: Any, points: Array, mesh: Any) -> None:
        step = _INSIDE * (points.mean(axis=0) - points)
        both = np.vstack([points + step, points + 2 * step])
        self._compiled, self._mesh = compiled_expression(expression, both, mesh.comm), mesh
        self._shape = 2, len(points), math.prod(expression.ufl_shape)

    def __call__(self, cells: Array) -> Array:
        """In some of this rank's cells: ``(cells, points, size)``."""
        found = self._compiled.eval(self._mesh, cells) if len(cells) else np.zeros(0)
        near, far = found.reshape(len(cells), *self._shape).swapaxes(0, 1)
        return 2 * near - far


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
        self._expression = _FromInside(
            ufl.replace(field.expression, replaced), element.points, mesh
        )
        self.columns = 1 + places.size

    def _entries(self, places: Array) -> Any:
        if not places.ndim:
            return self._units[int(places)]
        return ufl.as_tensor([self._entries(np.asarray(row)) for row in places])

    def times(self, units: Array, cells: Array) -> Array:
        """The field in some of this rank's cells, for these derivatives of the unknown."""
        self._units.value = units
        return self._expression(cells)

    def __call__(self, cells: Array) -> Array:
        """The matrices there, ``(cells, points, size, columns)``."""
        units = _HUGE * np.eye(self.columns)[:, 1:]
        constant, *others = (self.times(unit, cells) for unit in units)
        return np.stack([constant, *((other - constant) / _HUGE for other in others)], axis=-1)


def exported_field(
    name: str, checked: CheckedField, separator: Separator, motion: Separated | None
) -> tuple[Field, Quantity]:
    """The field as data, and its table as a quantity. The targets are borrowed. Collective."""
    own, what = separator.numbering.grid.element, f'field "{name}"'
    field, quantity = _separated(name, checked, separator, own, motion)
    at_nodes, inside = _misses(field, checked, separator)
    if inside > 1e-8 and np.ptp(field.kinds, axis=1).any():  # a coefficient is curved in its cells
        finer = Element.equispaced(own.simplex, 2 * own.degree, own.dim)
        if own.degree <= 2:  # its points then include the nodes
            field, quantity = _separated(name, checked, separator, finer, motion)
    allowed = 1e-6 + 100 * (quantity.flaw[0].error if quantity.flaw else 0.0)
    if not at_nodes <= allowed:
        raise ConvergenceError(
            f"{separator.who}: {what} does not separate: it is off by {at_nodes:.1e} against "
            "DOLFINx's own evaluation. It must depend smoothly on the parameters"
        )
    return field, quantity


def _separated(
    name: str,
    checked: CheckedField,
    separator: Separator,
    element: Element,
    motion: Separated | None,
) -> tuple[Field, Quantity]:
    numbering, tables = separator.numbering, _Tables(checked, separator, element)
    points = _trial_points(separator)
    first, kinds = _kinds(tables, separator, points)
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
    return Field(name, tuple(shape), checked.order, element, kinds, table, moving), quantity


def _trial_points(separator: Separator) -> Array:
    box, rng = separator.targets.box, np.random.default_rng(21)
    return np.vstack([box.sample(rng, 3), box.corners(rng, 2)]) if box.names else box.centre


def _kinds(tables: _Tables, separator: Separator, points: Array) -> tuple[Array, Array]:
    """One site of each kind, and the kind of every site: equal matrices at all these points."""
    numbering, rng = separator.numbering, np.random.default_rng(22)
    topology = numbering.mesh.topology
    cells = np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)
    keys = np.zeros((len(cells), len(tables.element.points)), np.uint64)
    for values in points:
        separator.targets.set(values)
        for units in _HUGE * np.eye(tables.columns)[:, 1:]:
            # The last 12 bits are round-off. Sums of odd multiples, which wrap around, are a hash.
            bits = (
                (tables.times(units, cells) + 0.0).view(np.uint64) + np.uint64(2048)
            ) >> np.uint64(12)
            factors = rng.integers(2**63, size=bits.shape[2], dtype=np.uint64) | np.uint64(1)
            keys += ((bits ^ (bits >> np.uint64(29))) * factors).sum(axis=2)
    keys = numbering.by_cell(keys)
    _, first, kinds = np.unique(keys, return_index=True, return_inverse=True)
    return first, kinds.reshape(keys.shape)


def _misses(field: Field, checked: CheckedField, separator: Separator) -> tuple[float, float]:
    """The field's errors at the nodes and inside cells, against DOLFINx's for a random unknown."""
    numbering, grid, rng = separator.numbering, separator.numbering.grid, np.random.default_rng(23)
    unknown, nodal = (
        fem.Function(numbering.space),
        rng.standard_normal((len(grid.nodes), grid.components)),
    )
    unknown.x.array[:] = nodal[numbering.nodes].ravel()
    reference = np.vstack([grid.element.points, np.full(grid.element.dim, 0.21)])
    given = ufl.replace(checked.expression, {ufl.TrialFunction(numbering.space): unknown})
    expression = _FromInside(given, reference, numbering.mesh)
    cells = np.sort(rng.permutation(len(grid.cell_nodes))[:_CHECKED_CELLS])
    local, order = numbering.own_cells(cells)
    sites = Sites(grid, field, cells, reference[None])
    box, gaps, size = separator.targets.box, np.zeros(len(reference)), 1e-300
    for values in np.vstack([box.corners(rng, 4), box.sample(rng, 6)]) if box.names else box.centre:
        separator.targets.set(values)
        exact = concatenated(numbering.comm, expression(local))[order]
        found = sites(nodal[None, sites.nodes], values[None])[0]
        gaps, size = (
            np.maximum(gaps, np.abs(found - exact).max(axis=(0, 2))),
            max(size, largest(exact)),
        )
    return numbering.comm.bcast((float(gaps[:-1].max() / size), float(gaps[-1] / size)))
