"""What each record of a file must satisfy, so that an absurd one is refused as it is read.

A checksum tells only that a file is as it was written. A record's types are checked against its
class's annotations, and its shapes and indices against the records that it refers to.
"""

import dataclasses
import functools
import math
import types
import typing
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from ..base.arrays import Array, Sparse, join
from ..pgd.protocol import LocalSolver
from ..problem.outputs import Extreme, measure, shape_of
from ..schwarz.structure.domains import domain_of
from ..separated.formulas import OPERATIONS
from ..space.derivatives import derivative_count

_MOST_DEGREE = 20  # of an element


class _Fault(ValueError):
    """Names the field that does not fit."""


def check_record(name: str, record: Any) -> None:
    """Raise ``ValueError`` unless a record fits itself and those that it holds."""
    kind: Any = type(record)
    try:
        for field, annotation in _annotations(kind).items():
            _need(_is_a(getattr(record, field), annotation), field)
        _CHECKS.get(name, lambda _: None)(record)
    except _Fault as fault:
        raise ValueError(f'"{fault}" of a {name} does not fit the rest') from None


@functools.cache
def _annotations(kind: Any) -> dict[str, Any]:
    hints = typing.get_type_hints(kind)
    return {field.name: hints[field.name] for field in dataclasses.fields(kind)}


def _is_a(value: Any, annotation: Any) -> bool:
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType):
        return any(_is_a(value, option) for option in arguments)
    if origin is tuple:
        return isinstance(value, tuple) and all(_is_a(item, arguments[0]) for item in value)
    if annotation == Array:
        return isinstance(value, np.ndarray) and _finite(value)
    if annotation is Sparse:
        return scipy.sparse.issparse(value) and _finite(value.data)
    if annotation is float:
        return type(value) in (int, float) and math.isfinite(value)
    if annotation is LocalSolver:
        return hasattr(value, "refined")
    return type(value) is annotation


def _finite(array: Array) -> bool:
    return array.dtype.kind != "f" or bool(np.isfinite(array.sum()))


def _need(condition: Any, field: str) -> None:
    if not condition:
        raise _Fault(field)


def _shape(array: Any, field: str, *shape: int | None, kind: str = "f") -> None:
    """An array of real numbers, or of another kind, has this shape. None stands for any size."""
    _need(array.ndim == len(shape) and (array.dtype.kind == kind or not array.size), field)
    _need(all(size in (None, found) for size, found in zip(shape, array.shape, strict=True)), field)


def _indices(array: Array, field: str, bound: int, *shape: int | None, least: int = 0) -> None:
    _shape(array, field, *(shape or [None]), kind="i")
    _need(array.dtype.kind == "i", field)
    _need(not array.size or least <= array.min() <= array.max() < bound, field)


def _distinct(array: Array, field: str, bound: int) -> None:
    _indices(array, field, bound)
    _need(np.bincount(array, minlength=1).max() <= 1, field)


def _terms(separated: Any, field: str, arity: int, size: int) -> None:
    _need((separated.coefficients.arity, separated.vectors.shape[1]) == (arity, size), field)


def _curve(r: Any) -> None:
    _shape(r.breaks, "breaks", None)
    _need(len(r.breaks) > 1 and (np.diff(r.breaks) > 0).all(), "breaks")
    _shape(r.weights, "series", len(r.breaks) - 1, None, None)
    _need(r.weights.size, "series")


def _formula(r: Any) -> None:
    _shape(r.numbers, "numbers", None)
    _need(len(r.operations) == len(r.operands) > 0, "operands")
    for name, operands in zip(r.operations, r.operands, strict=True):
        _need(len(operands) == OPERATIONS[name].arity and min(operands) >= 0, "operands")


def _coefficients(r: Any) -> None:
    _need(0 <= r.arity < 10**7, "arity")
    _indices(r.arguments, "arguments", r.arity, len(r.series))
    columns = 1 + r.arity + len(r.formulas) + sum(series.count for series in r.series)
    _indices(r.products, "products", columns, None, None)
    _need(r.products.shape[1], "products")
    _shape(r.weights, "weights", len(r.products), None)
    _need(len(r.formulas) == len(r.formula_arguments), "formulas")
    for formula, arguments in zip(r.formulas, r.formula_arguments, strict=True):
        _need(arguments and all(0 <= k < r.arity for k in arguments), "formula_arguments")
        known = len(arguments) + len(formula.numbers)
        _need(all(max(read) < known + i for i, read in enumerate(formula.operands)), "formulas")


def _separated(r: Any) -> None:
    _need(r.vectors.shape[0] == len(r.coefficients), "vectors")


def _element(r: Any) -> None:
    _shape(r.points, "points", None, None)
    _need(1 <= r.dim <= 3 and 1 <= r.degree <= _MOST_DEGREE, "degree")
    count = math.comb(r.degree + r.dim, r.dim) if r.simplex else (r.degree + 1) ** r.dim
    _need(len(r.points) == count and (r.outside(r.points) < 1e-9).all(), "points")
    _need(len(np.unique(r.points, axis=0)) == count, "points")


def _grid(r: Any) -> None:
    _shape(r.vertices, "vertices", None, None)
    _need(len(r.vertices) and r.element.dim == r.shape_element.dim <= r.dim <= 3, "vertices")
    _indices(r.cell_vertices, "cell_vertices", len(r.vertices), None, len(r.shape_element.points))
    cells, width = len(r.cell_vertices), len(r.element.points)
    _indices(r.cell_nodes, "cell_nodes", cells * width, cells, width)
    _need(np.bincount(r.cell_nodes.ravel()).all(), "cell_nodes")
    _need(r.components >= 1, "components")
    _need(r.motion is None or r.motion.vectors.shape[1] == r.vertices.size, "motion")


def _on_grid(grid: Any, outputs: Any, arity: int, size: int) -> None:
    nodes = grid.cell_nodes.max() + 1 if len(grid.cell_nodes) else len(grid.vertices)
    _need(nodes * grid.components == size, "grid")
    _need(grid.motion is None or grid.motion.coefficients.arity == arity, "grid")
    _terms(outputs.terms, "outputs", arity, size)
    _need(
        outputs.points.shape[1] == grid.dim and (outputs.components < grid.components).all(),
        "outputs",
    )
    if outputs.rates is not None:
        _need(np.array_equal(outputs.rates.components, outputs.components), "rates")
        _terms(outputs.rates.terms, "rates", arity, size)
    for field in outputs.fields:
        _field(field, grid, arity)
    for extreme in outputs.extremes:
        _need(extreme.name in outputs.names, "extremes")
        _extreme(extreme, outputs.shapes(grid.components), len(grid.cell_nodes))
    # The components of a point follow each other.
    for i in np.flatnonzero(outputs.components >= 0):
        first = i - outputs.components[i]
        together = outputs.components[max(first, 0) : first + grid.components]
        _need(np.array_equal(together, np.arange(grid.components)), "outputs")


def _field(field: Any, grid: Any, arity: int) -> None:
    _need(0 <= field.order <= 2 and all(0 < length < 1000 for length in field.shape), "fields")
    _need(
        (field.element.dim, field.element.simplex) == (grid.element.dim, grid.element.simplex),
        "fields",
    )
    _indices(
        field.kinds, "kinds", field.kinds.size, len(grid.cell_nodes), len(field.element.points)
    )
    columns = 1 + grid.components * derivative_count(grid.dim, field.order)
    _terms(field.table, "table", arity, (field.kinds.max() + 1) * field.size * columns)
    if field.motion is not None:
        _terms(field.motion, "motion", arity, grid.vertices.size)


def _extreme(extreme: Extreme, shapes: dict[str, tuple[int, ...]], cells: int) -> None:
    measure(extreme.field, shape_of(extreme.field, shapes), extreme.component)
    _need(extreme.sign in (-1, 1), "sign")
    if extreme.cells is not None:
        _indices(extreme.cells, "cells", cells)
        _need(len(extreme.cells), "cells")


def _outputs(r: Any) -> None:
    count = len(r.names)
    _indices(r.owner, "owner", count, len(r.terms))
    _indices(r.components, "components", count, count, least=-1)
    _shape(r.points, "points", count, None)
    _shape(r.moving, "moving", count, kind="b")
    if r.constants is not None:
        _shape(r.constants, "constants", len(r.terms))


def _dofs(r: Any) -> None:
    _terms(r.dirichlet, "dirichlet", len(r.parameters), r.size)
    _indices(r.free, "free", r.size)
    _indices(r.interface, "interface", r.size)
    _distinct(np.concatenate([r.free, r.interface]), "free", r.size)
    _need(len({p.name for p in r.parameters}) == len(r.parameters), "parameters")
    _need(r.separation_error >= 0, "separation_error")


def _equations(r: Any) -> None:
    size, arity = r.pattern.shape[0], len(r.parameters)
    _need(r.pattern.shape == (size, size), "pattern")
    _terms(r.operator, "operator", arity, r.pattern.nnz)
    _terms(r.load, "load", arity, size)
    _terms(r.dirichlet, "dirichlet", arity, size)
    _shape(r.constrained, "constrained", size, kind="b")
    if r.mass is not None:
        _terms(r.mass, "mass", arity, r.pattern.nnz)


def _system(r: Any) -> None:
    arity, (free, interface) = len(r.dofs.parameters), r.shape
    _indices(r.indices, "indices", free + interface)
    _indices(r.indptr, "indptr", len(r.indices) + 1, free + 1)
    _need(r.indptr[0] == 0 and r.indptr[-1] == len(r.indices), "indptr")
    _need((np.diff(r.indptr) >= 0).all(), "indptr")
    pattern = Sparse((np.ones(len(r.indices)), r.indices, r.indptr), (free, free + interface))
    _need(pattern.has_canonical_format, "indices")
    _terms(r.operator, "operator", arity, len(r.indices))
    _terms(r.load, "load", arity, free)


def _galerkin(r: Any) -> None:
    _shape(r.loads, "loads", None, None)
    _shape(r.matrices, "matrices", None, len(r), len(r))


def _expansion(r: Any) -> None:
    _shape(r.modes, "modes", None, None, None)
    _shape(r.amplitudes, "amplitudes", len(r.modes))
    _need(0 <= r.working <= len(r.galerkin), "working")


def _compact_expansion(r: Any) -> None:
    free, columns = r.centre.system.shape
    _shape(r.vectors, "vectors", None, free)
    _shape(r.weights, "weights", len(r.galerkin), columns, len(r.vectors))
    _shape(r.amplitudes, "amplitudes", len(r.galerkin) + 1)
    _need(0 <= r.working <= len(r.galerkin), "working")


def _block_modes(r: Any) -> None:
    dofs, terms = r.dofs, len(r.operator)
    _need(r.operator.arity == r.load.arity == len(dofs.parameters) and r.tol > 0, "operator")
    for field, basis, fixed, columns, loads in (
        ("interface", r.interface, 1, len(dofs.interface), terms),
        ("data", r.data, 0, 1, len(r.load)),
    ):
        if hasattr(basis, "modes"):
            _shape(basis.modes, field, len(basis.galerkin) + fixed, columns, len(dofs.free))
        else:
            _need(basis.centre.system.dofs is dofs, field)
        _need((len(basis.galerkin.matrices), len(basis.galerkin.loads)) == (terms, loads), field)


def _collocated_modes(r: Any) -> None:
    dofs = r.dofs
    _shape(r.space, "space", None, len(dofs.free))
    _indices(r.columns, "columns", len(dofs.interface), len(r.space), None, least=-1)
    _need(len(r.grids) == len(r.tables) == len(dofs.parameters) and r.tol > 0, "grids")
    _need(r.columns.shape[1] == (1 if r.active is None else len(r.active_tables)) > 0, "columns")
    active = [(r.active, table) for table in r.active_tables]
    for grid, table in [*zip(r.grids, r.tables, strict=True), *active]:
        _shape(grid, "grids", None)
        _need(len(grid) > 1 and (np.diff(grid) > 0).all(), "grids")
        _shape(table, "tables", len(grid), len(r.space))
    _shape(r.motions, "motions", None, dofs.size)


def _region_modes(r: Any) -> None:
    _shape(r.modes, "modes", len(r.unknowns), len(r.dofs))


def _reduced_system(r: Any) -> None:
    _indices(r.rows, "rows", r.size)
    _indices(r.columns, "columns", r.size, len(r.rows))
    _need(not r.definite or (r.rows >= r.columns).all(), "rows")
    _terms(r.operator, "operator", r.load.coefficients.arity, len(r.rows))


def _port_modes(r: Any) -> None:
    size, free = r.with_spares.size, len(r.dofs.free)
    _need(r.with_spares.load.coefficients.arity == len(r.dofs.parameters), "with_spares")
    _shape(r.working, "working", size, kind="b")
    for region in r.regions:
        _distinct(region.unknowns, "regions", size)
        _indices(region.dofs, "regions", free)
    owned = join(region.dofs for region in r.regions)
    _distinct(owned, "regions", free)
    _need(len(owned) == free and not len(r.dofs.interface), "regions")
    if r.mass is not None:
        _terms(r.mass.system.load, "mass", len(r.dofs.parameters), size)
        _terms(r.mass.uniform, "uniform", len(r.dofs.parameters), size)


def _time_scales(scales: tuple[float, ...]) -> None:
    _need(not scales or (len(scales) == 2 and 0 < scales[0] < scales[1]), "time_scales")


def _restraint(r: Any) -> None:
    _shape(r.stiffness, "stiffness", len(r.forces))


def _gauge_fits(gauge: Any, size: int) -> None:
    if gauge is not None:
        _shape(gauge.null_space, "motions", None, size)
        _shape(gauge.weights, "weights", len(gauge.null_space), size)


def _equations_in_time_fit(equations: Any, arity: int, size: int) -> None:
    if equations is not None:
        _need(equations.mass is not None, "equations")
        _terms(equations.load, "equations", arity, size)


def _one_mesh_fits(mesh: Any, dofs: Any) -> None:
    arity = len(dofs.parameters)
    _need(not len(dofs.interface), "mesh")
    _on_grid(mesh.grid, mesh.outputs, arity, dofs.size)
    _shape(mesh.regions.labels, "labels", len(mesh.grid.cell_nodes), kind="i")
    _need(mesh.restraint.forces.coefficients.arity == arity, "restraint")
    _gauge_fits(mesh.gauge, dofs.size)


def _full_order_model(r: Any) -> None:
    dofs = r.system.dofs
    _one_mesh_fits(r.mesh, dofs)
    _equations_in_time_fit(r.equations, len(dofs.parameters), dofs.size)


def _reduced_model(r: Any) -> None:
    _one_mesh_fits(r.mesh, r.basis.dofs)
    _time_scales(r.time_scales)
    _need(r.time_scales or r.basis.mass is None, "time_scales")
    _need(r.report.tol > 0, "report")


def _part(r: Any) -> None:
    body, dofs = r.body, r.solver.dofs
    arity = len(dofs.parameters)
    _on_grid(body.grid, body.outputs, arity, dofs.size)
    _need(len(body.interface_names) == len(body.interfaces), "port_names")
    for positions in body.interfaces:
        _indices(positions, "ports", len(dofs.interface))
    _need(len(np.unique(join(body.interfaces))) == len(dofs.interface), "ports")
    _need(body.restraint.forces.coefficients.arity == arity, "restraint")
    _need((r.report is None) == (type(r.solver).__name__ == "FullOrder"), "report")
    _time_scales(r.time_scales)
    if body.equations is not None:
        _terms(body.equations.load, "equations", arity, dofs.size)


def _layout(r: Any) -> None:
    count = len(r.names)
    _need(count and len(set(r.names)) == count, "names")
    _shape(r.shift, "shift", count, None)
    dim = r.shift.shape[1]
    _shape(r.rotation, "rotation", count, dim, dim)
    _need(np.allclose(r.rotation @ r.rotation.transpose(0, 2, 1), np.eye(dim)), "rotation")
    _shape(r.frozen, "frozen", None)
    _shape(r.fixed, "fixed", None, 2, kind="i")
    _shape(r.fixed_values, "fixed_values", len(r.fixed))


def _structure(r: Any) -> None:
    layout, links, count, arity = r.layout, r.links, len(r.layout.names), len(r.parameters)
    _need(len({p.name for p in r.parameters}) == arity and r.tol >= 0, "parameters")
    _indices(layout.part, "part", len(r.parts), count)
    _need(len(np.unique(layout.part)) == len(r.parts), "parts")
    _need(
        {(p.body.grid.dim, p.body.grid.components) for p in r.parts} == {(r.dim, r.components)},
        "parts",
    )
    most = max(len(part.solver.dofs.parameters) for part in r.parts)
    _indices(layout.slots, "slots", arity + len(layout.frozen), count, most)
    _indices(layout.fixed[:, 0], "fixed", count)
    _need(
        ((layout.fixed[:, 1] >= 0) & (layout.fixed[:, 1] < r.widths[layout.fixed[:, 0]])).all(),
        "fixed",
    )

    _indices(links.target, "target", count)
    _indices(links.source, "source", count, len(links.target))
    _indices(links.kind, "kind", len(links.restrictions), len(links.target))
    own = links.target == links.source
    ends = np.column_stack([links.kind, layout.part[links.target], layout.part[links.source], own])
    for kind, taker, giver, free in np.unique(ends, axis=0):
        positions, weights = links.restrictions[kind].positions, links.restrictions[kind].weights
        _distinct(positions, "positions", len(r.parts[taker].solver.dofs.interface))
        part = r.parts[giver]
        _need(not free or part.body.equations is not None, "links")
        readable = part.readable if free else part.solver.dofs.size
        _need(weights.shape == (len(positions), readable), "weights")
    # Each interface dof is fixed, or has one neighbour.
    taken = np.array([len(each.positions) for each in links.restrictions], int)[links.kind]
    served = np.bincount(links.target, taken, count) + np.bincount(
        layout.fixed[:, 0], minlength=count
    )
    _need((served == r.widths).all(), "links")
    _need(r.coupling_tol >= 0, "coupling_tol")
    _need(len(r.truncation) in (0, 2) and all(0 <= x <= 1 for x in r.truncation), "truncation")
    for extreme in r.extremes:
        _extreme(extreme, domain_of(r).shapes, 0)
    if r.whole is not None:
        _whole(r.whole, r)


def _whole(whole: Any, structure: Any) -> None:
    size, sizes = len(whole.dof), np.array([part.solver.dofs.size for part in structure.parts])
    _on_grid(whole.grid, whole.outputs, len(structure.parameters), size)
    _need((whole.grid.dim, whole.grid.components) == (structure.dim, structure.components), "whole")
    _need(np.array_equal(structure.layout.part, np.arange(len(sizes))), "part")
    _indices(whole.part, "part", len(sizes), size)
    _indices(whole.dof, "dof", sizes.max())
    _need((whole.dof < sizes[whole.part]).all(), "dof")
    _need(
        all(part.body.outputs.names == whole.outputs.names for part in structure.parts), "outputs"
    )
    _equations_in_time_fit(whole.equations, len(structure.parameters), size)
    _gauge_fits(whole.gauge, size)


def _timing(r: Any) -> None:
    _need(r.training >= 0 and r.online > 0 and r.monolithic > 0, "online")


_CHECKS: dict[str, Callable[[Any], None]] = {
    "Curve": _curve,
    "Formula": _formula,
    "Coefficients": _coefficients,
    "Separated": _separated,
    "Element": _element,
    "Grid": _grid,
    "Outputs": _outputs,
    "Dofs": _dofs,
    "Equations": _equations,
    "SeparatedSystem": _system,
    "Galerkin": _galerkin,
    "Expansion": _expansion,
    "CompactExpansion": _compact_expansion,
    "BlockModes": _block_modes,
    "CollocatedModes": _collocated_modes,
    "RegionModes": _region_modes,
    "ReducedSystem": _reduced_system,
    "PortModes": _port_modes,
    "Restraint": _restraint,
    "FullOrderModel": _full_order_model,
    "ReducedModel": _reduced_model,
    "Part": _part,
    "Layout": _layout,
    "Timing": _timing,
    "Structure": _structure,
}
