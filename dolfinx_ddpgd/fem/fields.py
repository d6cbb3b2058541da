"""Exporting a field that is affine in the unknown, such as a flux or a stress.

The field has a small matrix, its table, at each site: each point of an element in each cell. Sites
whose tables are equal are of one kind. There are few kinds as a rule, and only one table of each
is separated in the parameters. The result is held against DOLFINx's own evaluation.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from ..base.arrays import Array, Sparse, largest
from ..base.errors import ConvergenceError
from ..problem.outputs import Field
from ..results.sites import Interpolation, Sites
from ..separated.parameters import Box
from ..separated.separated import Separated
from ..space.element import Element
from ..space.grid import Grid
from .field_expressions import CheckedField
from .field_tables import FieldTables, InwardExpression
from .quantities import Quantity
from .separation import Separator
from .space import Numbering

_NODAL_TOLERANCE = 1e-6  # the relative error at the nodes that exactly separated tables may leave
_FLAW_MARGIN = 100  # by which the field may amplify the known error of sampled tables
_EXACT_INSIDE = 1e-8  # a relative error inside cells that is no more than round-off
_ROUGH_INSIDE = 0.02  # the relative error inside cells from which the user is warned
_HIGHEST_DOUBLED_DEGREE = 2  # beyond it, tables of twice the degree take too many points
_CHECKED_CELLS = 1000  # at most; they are drawn at random
_INNER_COORDINATE = 0.21  # of a point that lies in every reference cell, and on no node
_ROUND_OFF_BITS = 12  # the last bits of a double, in which the tables of one kind may differ


class ExportedField(NamedTuple):
    """A field as data, its tables as a quantity, and what the user must be told of it."""

    field: Field
    quantity: Quantity
    notes: list[str]


class _SeparatedField(NamedTuple):
    """A field as data, its tables as a quantity, and the cells in which it has no pole."""

    field: Field
    quantity: Quantity
    regular_cells: Array


class _SiteKinds(NamedTuple):
    """The sites of a field, sorted into kinds.

    Attributes:
        kinds: The kind of each site, shape ``(cells, points)``.
        representatives: One site of each kind, as an index into the flattened ``kinds``.
        is_pole: Whether the field has a pole at each site, shape ``(cells, points)``.
    """

    kinds: Array
    representatives: Array
    is_pole: Array


class _FieldErrors(NamedTuple):
    """A field's largest errors, relative to its size: at the cells' nodes, and inside cells."""

    at_nodes: float
    inside: float


def exported_field(
    name: str,
    checked: CheckedField,
    separator: Separator,
    motion: Separated | None,
) -> ExportedField:
    """Separate a field, and test it against DOLFINx. The targets are borrowed. Collective.

    Args:
        name: The user's name for the field.
        checked: The field's expression.
        separator: The problem's separator.
        motion: The vertices of the forms' mesh, if the parameters move them.
    """
    grid = separator.numbering.grid
    element = grid.element
    rng = np.random.default_rng(23)
    separated = _separated_field(name, checked, separator, element, motion)
    regular_cells = separated.regular_cells

    # A random unknown has large derivatives of every order, so each column of the tables counts.
    rough = _random_unknown(grid, rng)
    errors = _errors(separated.field, checked, separator, rough, regular_cells)
    _require_separated(errors.at_nodes, separated.quantity, f'{separator.who}: field "{name}"')
    if errors.inside <= _EXACT_INSIDE:
        return ExportedField(separated.field, separated.quantity, [])

    # A coefficient is curved in its cells, or jumps there. Tables at more points follow it better.
    varies_in_a_cell = np.ptp(separated.field.kinds, axis=1).any()
    if varies_in_a_cell and element.degree <= _HIGHEST_DOUBLED_DEGREE:
        # The points of twice the degree include the nodes.
        finer = Element.equispaced(element.simplex, 2 * element.degree, element.dim)
        separated = _separated_field(name, checked, separator, finer, motion)

    # A solution is smooth, so a smooth unknown tells the error that the user will see.
    smooth = _linear_unknown(grid, rng)
    errors = _errors(separated.field, checked, separator, smooth, regular_cells)
    notes = []
    if errors.inside > _ROUGH_INSIDE:
        notes.append(
            f'field "{name}" has a coefficient that jumps or bends sharply inside cells, so '
            f"between the nodes it is off by about {errors.inside:.0e} of its size; let the mesh "
            "follow the materials, or give each cell one value in a DG0 Function"
        )
    return ExportedField(separated.field, separated.quantity, notes)


def _require_separated(error: float, tables: Quantity, what: str) -> None:
    """Refuse a field whose error at the nodes is more than its tables' known flaw explains."""
    allowed = _NODAL_TOLERANCE
    if tables.flaw is not None:
        allowed += _FLAW_MARGIN * tables.flaw.miss.error
    if not error <= allowed:  # which refuses a NaN too
        raise ConvergenceError(
            f"{what} does not separate: it is off by {error:.1e} against "
            "DOLFINx's own evaluation. It must depend smoothly on the parameters"
        )


# Separating the tables.


def _separated_field(
    name: str,
    checked: CheckedField,
    separator: Separator,
    element: Element,
    motion: Separated | None,
) -> _SeparatedField:
    """Separate a field's tables at the points of an element. Collective."""
    tables = FieldTables(checked, separator.numbering, element)
    trial_points = _trial_points(separator.targets.box)
    sites = _site_kinds(tables, separator, trial_points)

    cell_of_kind, point_of_kind = np.divmod(sites.representatives, len(element.points))
    cells, row_of_kind = np.unique(cell_of_kind, return_inverse=True)
    share = separator.numbering.share_of(cells)

    def read_tables() -> Array:
        """The table of each kind, shape ``(kinds, size, columns)``."""
        return share.gathered(tables(share.local))[row_of_kind, point_of_kind]

    # The columns have different units, so each is sampled at its own scale.
    scales = np.zeros(tables.column_count)
    for point in trial_points:
        separator.targets.set(point)
        scales = np.fmax(scales, np.abs(read_tables()).max(axis=(0, 1)))
    is_usable = (scales > 0) & np.isfinite(scales)
    scales = np.where(is_usable, scales, 1.0)

    def read_scaled(_: Array) -> Array:
        return (read_tables() / scales).ravel()

    suspects = separator.suspects_of(checked.form)
    quantity = separator.vector(read_scaled, suspects, f'field "{name}"')
    field = Field(
        name=name,
        shape=tuple(checked.expression.ufl_shape),
        order=checked.order,
        element=element,
        kinds=sites.kinds,
        table=_with_scaled_columns(quantity.separated, scales),
        motion=motion if checked.order else None,  # only derivatives feel the shape
    )
    regular_cells = np.flatnonzero(~sites.is_pole.any(axis=1))
    return _SeparatedField(field, quantity, regular_cells)


def _with_scaled_columns(tables: Separated, scales: Array) -> Separated:
    """Flattened tables, with each column multiplied by its scale."""
    entry_scales = np.resize(scales, tables.vectors.shape[1])
    vectors = Sparse(tables.vectors @ scipy.sparse.diags(entry_scales))
    return replace(tables, vectors=vectors)


def _trial_points(box: Box) -> Array:
    """A few points of the box. Tables that are equal at all of them count as equal everywhere."""
    if not box.names:
        return box.centre
    rng = np.random.default_rng(21)
    return np.vstack([box.sample(rng, 3), box.corners(rng, 2)])


def _site_kinds(tables: FieldTables, separator: Separator, trial_points: Array) -> _SiteKinds:
    """Sort the sites into kinds, by a hash of their tables at the trial points. Collective."""
    numbering = separator.numbering
    rng = np.random.default_rng(22)
    cells = np.arange(numbering.owned_cell_count, dtype=np.int32)
    hashes = np.zeros((len(cells), len(tables.element.points)), np.uint64)
    poles = np.zeros(hashes.shape, np.uint8)
    for point in trial_points:
        separator.targets.set(point)
        for response in tables.unit_responses(cells):
            if tables.may_have_pole:
                poles |= response.is_pole().any(axis=2)
            hashes += _hashed(response.limit(), rng)

    hashes = numbering.by_cell(hashes)
    is_pole = numbering.by_cell(poles) > 0
    # The table at a pole depends on the step into its cell, so each is a kind of its own.
    hashes[is_pole] += np.arange(1, 1 + is_pole.sum(), dtype=np.uint64)
    _, representatives, kinds = np.unique(hashes, return_index=True, return_inverse=True)
    return _SiteKinds(kinds.reshape(hashes.shape), representatives, is_pole)


def _hashed(values: Array, rng: np.random.Generator) -> Array:
    """A 64-bit hash of the values along the last axis, which ignores their round-off."""
    bits = (values + 0.0).view(np.uint64)  # adding zero turns -0.0 into 0.0
    bits += np.uint64(2 ** (_ROUND_OFF_BITS - 1))  # to round to the nearest
    bits >>= np.uint64(_ROUND_OFF_BITS)
    # A product carries bits upwards only, so the exponent is first folded into the low bits.
    bits ^= bits >> np.uint64(29)
    # Multiplying by an odd number loses no bit, although the product wraps around.
    multipliers = rng.integers(2**63, size=bits.shape[-1], dtype=np.uint64) | np.uint64(1)
    bits *= multipliers
    return bits.sum(axis=-1)


# Testing the result against DOLFINx.


def _random_unknown(grid: Grid, rng: np.random.Generator) -> Array:
    """Independent random values, shape ``(nodes, components)``."""
    layout = grid.dof_layout
    dof_count = layout.dof_count(len(grid.nodes))
    return layout.by_node(rng.standard_normal(dof_count))


def _linear_unknown(grid: Grid, rng: np.random.Generator) -> Array:
    """Values that rise from 1 by about as much along each axis, shape ``(nodes, components)``."""
    slopes = rng.uniform(0.5, 1, (grid.dim, grid.dof_layout.components)) / grid.extent
    offsets = grid.nodes - grid.nodes.min(axis=0)
    return 1 + offsets @ slopes


def _errors(
    field: Field,
    checked: CheckedField,
    separator: Separator,
    nodal_values: Array,
    cells: Array,
) -> _FieldErrors:
    """An exported field's errors against DOLFINx, for one unknown, in some cells. Collective."""
    if not len(cells):
        return _FieldErrors(0.0, 0.0)
    numbering = separator.numbering
    grid = numbering.grid
    rng = np.random.default_rng(24)
    cells = np.sort(rng.permutation(cells)[:_CHECKED_CELLS])
    inner_point = np.full(grid.element.dim, _INNER_COORDINATE)
    reference_points = np.vstack([grid.element.points, inner_point])

    by_dolfinx = _dolfinx_expression(checked, numbering, nodal_values, reference_points)
    share = numbering.share_of(cells)
    sites, site_weights = _sites_for(field, grid, cells, reference_points)

    gaps = np.zeros(len(reference_points))
    size = 1e-300  # a field may be zero
    for point in _test_points(separator.targets.box, rng):
        separator.targets.set(point)
        exact = share.gathered(by_dolfinx(share.local).limit())
        at_sites = sites(nodal_values[None, sites.nodes], point[None])[0, :, 0]
        exported = (site_weights @ at_sites).reshape(exact.shape)
        gaps = np.maximum(gaps, np.abs(exported - exact).max(axis=(0, 2)))
        size = max(size, largest(exact))

    node_gaps, inner_gap = np.split(gaps, [len(grid.element.points)])
    errors = _FieldErrors(float(node_gaps.max() / size), float(inner_gap.max() / size))
    return numbering.comm.bcast(errors)  # so that all ranks decide alike


def _test_points(box: Box, rng: np.random.Generator) -> Array:
    """The points of the box at which an exported field is compared with DOLFINx's."""
    if not box.names:
        return box.centre
    return np.vstack([box.corners(rng, 4), box.sample(rng, 6)])


def _dolfinx_expression(
    checked: CheckedField,
    numbering: Numbering,
    nodal_values: Array,
    reference_points: Array,
) -> InwardExpression:
    """DOLFINx's own evaluation of a field, for an unknown with these values. Collective."""
    unknown = fem.Function(numbering.space)
    unknown.x.array[:] = nodal_values[numbering.nodes].ravel()
    trial = ufl.TrialFunction(numbering.space)
    expression = ufl.replace(checked.expression, {trial: unknown})
    middle = numbering.grid.element.points.mean(axis=0)
    return InwardExpression(expression, reference_points, middle, numbering.mesh)


def _sites_for(
    field: Field,
    grid: Grid,
    cells: Array,
    reference_points: Array,
) -> tuple[Sites, Sparse]:
    """The sites that give a field at the same points of some cells, and the matrix that does so."""
    cell_of_point = np.repeat(cells, len(reference_points))
    points = np.tile(reference_points, (len(cells), 1))
    interpolation = Interpolation.of(field, cell_of_point, points)

    cell_of_site = cell_of_point[interpolation.point]
    sites = Sites(grid, field, cell_of_site, interpolation.reference[:, None])
    site_numbers = np.arange(len(cell_of_site))
    weights = Sparse((interpolation.weight, (interpolation.point, site_numbers)))
    return sites, weights
