"""The checks of what a file holds as a whole: a model of one mesh, a part, or a structure."""

import numpy as np

from ...base.arrays import join
from ...pgd.full_order import FullOrder
from ...problem.equations import Equations
from ...problem.floating import Gauge
from ...problem.one_mesh import FullOrderModel, OneMesh
from ...problem.report import Timing
from ...problem.system import Dofs
from ...reduced.model import ReducedModel
from ...schwarz.structure.domains import domain_of
from ...schwarz.structure.part import Part
from ...schwarz.structure.structure import CutMesh, Layout, Structure
from .meshes import check_extreme, check_grid_with_outputs
from .requirements import (
    require,
    require_distinct_indices,
    require_indices,
    require_shape,
    require_terms,
)

# What several kinds of model hold.


def check_timing(timing: Timing) -> None:
    """No measured time is negative, and no solve takes no time."""
    require(timing.training >= 0 and timing.online > 0 and timing.monolithic > 0, "online")


def _check_time_scales(scales: tuple[float, ...]) -> None:
    """Time scales are absent, or else a positive time and a longer one."""
    if scales:
        require(len(scales) == 2, "time_scales")
        shortest, longest = scales
        require(0 < shortest < longest, "time_scales")


def _check_gauge(gauge: Gauge | None, size: int) -> None:
    """A gauge has weights for each vector of its null space, on ``size`` dofs."""
    if gauge is not None:
        require_shape(gauge.null_space, "motions", (None, size))
        require_shape(gauge.weights, "weights", (len(gauge.null_space), size))


def _check_equations_in_time(equations: Equations | None, arity: int, size: int) -> None:
    """A whole mesh keeps its equations only if they have a mass."""
    if equations is not None:
        require(equations.mass is not None, "equations")
        require_terms(equations.load, "equations", arity, size)


# Models of one mesh.


def check_full_order_model(model: FullOrderModel) -> None:
    """An untrained model's mesh and equations fit its system."""
    dofs = model.system.dofs
    _check_one_mesh(model.mesh, dofs)
    _check_equations_in_time(model.equations, len(dofs.parameters), dofs.size)


def check_reduced_model(model: ReducedModel) -> None:
    """A trained model's mesh fits its basis, and a basis with a mass has time scales."""
    _check_one_mesh(model.mesh, model.basis.dofs)
    _check_time_scales(model.time_scales)
    if model.basis.mass is not None:
        require(model.time_scales, "time_scales")
    require(model.report.tol > 0, "report")


def _check_one_mesh(mesh: OneMesh, dofs: Dofs) -> None:
    """A mesh carries these dofs, of which none is on an interface."""
    arity = len(dofs.parameters)
    require(not len(dofs.interface), "mesh")
    check_grid_with_outputs(mesh.grid, mesh.outputs, arity, dofs.size)
    require_shape(mesh.regions.labels, "labels", (len(mesh.grid.cell_nodes),), kind="i")
    require(mesh.restraint.forces.coefficients.arity == arity, "restraint")
    _check_gauge(mesh.gauge, dofs.size)


# Models of parts.


def check_part(part: Part) -> None:
    """A part's body fits its solver, and its named interfaces cover its interface dofs."""
    body = part.body
    dofs = part.solver.dofs
    arity = len(dofs.parameters)
    check_grid_with_outputs(body.grid, body.outputs, arity, dofs.size)

    require(len(body.interface_names) == len(body.interfaces), "port_names")
    for positions in body.interfaces:
        require_indices(positions, "ports", len(dofs.interface))
    covered = np.unique(join(body.interfaces))
    require(len(covered) == len(dofs.interface), "ports")

    require(body.restraint.forces.coefficients.arity == arity, "restraint")
    is_trained = not isinstance(part.solver, FullOrder)
    require((part.report is not None) == is_trained, "report")
    _check_time_scales(part.time_scales)
    if body.equations is not None:
        require_terms(body.equations.load, "equations", arity, dofs.size)


def check_layout(layout: Layout) -> None:
    """Each placement has a name of its own, a shift and an orthogonal matrix."""
    count = len(layout.names)
    require(count, "names")
    require(len(set(layout.names)) == count, "names")
    require_shape(layout.shift, "shift", (count, None))
    dim = layout.shift.shape[1]
    rotation = layout.rotation
    require_shape(rotation, "rotation", (count, dim, dim))
    require(np.allclose(rotation @ rotation.transpose(0, 2, 1), np.eye(dim)), "rotation")
    require_shape(layout.frozen, "frozen", (None,))
    require_shape(layout.fixed, "fixed", (None, 2), kind="i")
    require_shape(layout.fixed_values, "fixed_values", (len(layout.fixed),))


def check_structure(structure: Structure) -> None:
    """A structure's layout, links and whole mesh fit its parts."""
    names = {parameter.name for parameter in structure.parameters}
    require(len(names) == len(structure.parameters), "parameters")
    require(structure.tol >= 0, "parameters")
    _check_placements(structure)
    _check_links(structure)
    _check_each_interface_dof_has_a_value(structure)

    require(structure.coupling_tol >= 0, "coupling_tol")
    require(len(structure.truncation) in (0, 2), "truncation")
    require(all(0 <= number <= 1 for number in structure.truncation), "truncation")
    for extreme in structure.extremes:
        # An extreme over all placements can name no cells.
        check_extreme(extreme, domain_of(structure).shapes, cell_count=0)
    if structure.cut_mesh is not None:
        _check_cut_mesh(structure.cut_mesh, structure)


def _check_placements(structure: Structure) -> None:
    """Every part is placed, and each placement reads parameters and fixes dofs that exist."""
    layout = structure.layout
    parts = structure.parts
    count = len(layout)
    require_indices(layout.part, "part", len(parts), (count,))
    require(len(np.unique(layout.part)) == len(parts), "parts")
    for part in parts:
        require(part.body.grid.dim == structure.dim, "parts")
        require(part.body.grid.dof_layout == structure.dof_layout, "parts")

    slot_count = len(structure.parameters) + len(layout.frozen)
    most_parameters = max(len(part.solver.dofs.parameters) for part in parts)
    require_indices(layout.slots, "slots", slot_count, (count, most_parameters))

    placements, positions = layout.fixed.T
    require_indices(placements, "fixed", count)
    require((positions >= 0).all(), "fixed")
    require((positions < structure.widths[placements]).all(), "fixed")


def _check_links(structure: Structure) -> None:
    """The restriction of each link fits the part that takes and the part that gives."""
    layout = structure.layout
    links = structure.links
    require_indices(links.target, "target", len(layout))
    link_count = len(links.target)
    require_indices(links.source, "source", len(layout), (link_count,))
    require_indices(links.kind, "kind", len(links.restrictions), (link_count,))

    takers = layout.part[links.target]
    givers = layout.part[links.source]
    uses = np.column_stack([links.kind, takers, givers, links.target == links.source])
    for kind, taker, giver, is_free_interface in np.unique(uses, axis=0):
        restriction = links.restrictions[kind]
        interface_size = len(structure.parts[taker].solver.dofs.interface)
        require_distinct_indices(restriction.positions, "positions", interface_size)
        giving_part = structure.parts[giver]
        if is_free_interface:
            require(giving_part.body.equations is not None, "links")
            column_count = giving_part.readable
        else:
            column_count = giving_part.solver.dofs.size
        require(restriction.weights.shape == (len(restriction.positions), column_count), "weights")


def _check_each_interface_dof_has_a_value(structure: Structure) -> None:
    """Each placement has as many interface dofs as are fixed or linked."""
    links = structure.links
    count = len(structure.layout)
    dofs_of_kind = np.array([len(restriction.positions) for restriction in links.restrictions], int)
    linked = np.bincount(links.target, weights=dofs_of_kind[links.kind], minlength=count)
    fixing_placements, _ = structure.layout.fixed.T
    fixed = np.bincount(fixing_placements, minlength=count)
    require((linked + fixed == structure.widths).all(), "links")


def _check_cut_mesh(cut_mesh: CutMesh, structure: Structure) -> None:
    """Each dof of a mesh that was cut is a dof of one part, and each part is placed once."""
    size = len(cut_mesh.dof)
    arity = len(structure.parameters)
    check_grid_with_outputs(cut_mesh.grid, cut_mesh.outputs, arity, size)
    require(cut_mesh.grid.dof_layout == structure.dof_layout, "whole")

    part_sizes = np.array([part.solver.dofs.size for part in structure.parts])
    require(np.array_equal(structure.layout.part, np.arange(len(part_sizes))), "part")
    require_indices(cut_mesh.part, "part", len(part_sizes), (size,))
    require_indices(cut_mesh.dof, "dof", part_sizes.max())
    require((cut_mesh.dof < part_sizes[cut_mesh.part]).all(), "dof")
    for part in structure.parts:
        require(part.body.outputs.names == cut_mesh.outputs.names, "outputs")

    _check_equations_in_time(cut_mesh.equations, arity, size)
    _check_gauge(cut_mesh.gauge, size)
