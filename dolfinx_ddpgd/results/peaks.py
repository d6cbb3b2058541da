"""An extreme that has been found: where it is taken, and its derivatives."""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..problem.outputs import Extreme, Measure
from .meshes import PlacedMesh, Reading
from .moving import Linearisation, central_differences
from .sites import NodeSites, Sites
from .solutions import NodalSolution


class Peak(NamedTuple):
    """The value of an extreme, and the site at which it is taken.

    Attributes:
        value: The largest or the smallest value.
        extreme: What was looked for.
        measure: Makes a scalar of the field's value.
        mesh: The mesh in which it was found.
        copy: The copy of that mesh.
        sites: The sites among which it was found.
        site: Its number among those.
    """

    value: float
    extreme: Extreme
    measure: Measure
    mesh: PlacedMesh
    copy: int
    sites: Sites | NodeSites
    site: int

    @property
    def height(self) -> float:
        """The value with the extreme's sign, so that higher is more extreme."""
        return self.extreme.sign * self.value

    def position(self, values: Array) -> Array:
        """The physical point of the peak, at these values of the model's parameters."""
        grid = self.mesh.grid
        copies = np.array([self.copy])
        (vertices,) = self.mesh.vertices(values, copies)
        if isinstance(self.sites, Sites):
            cell, reference = self._cell_and_reference(self.sites)
            point = grid.shape_element.values(reference) @ vertices[grid.cell_vertices[cell]]
        elif grid.motion is None:
            point = grid.nodes[[self.sites.nodes[self.site]]]
        else:
            point = grid.to_nodes[self.sites.nodes[self.site]] @ vertices
        return self.mesh.placed(copies, point)[0, 0]

    def linearised(self, solution: NodalSolution) -> Linearisation:
        """The derivatives of the value. A small change leaves the peak at its site."""
        mesh = self.mesh
        name = self.extreme.field
        copies = np.array([self.copy])
        site = self._only_site()
        nodal = Reading(mesh, name, site).nodal(solution, copies)
        own_values = mesh.own_values(solution.values, copies)

        # The measure is taken in the model's axes, and the field is known in the mesh's own.
        field_value = site(nodal, own_values).ravel()
        (turn,) = mesh.turned(name, np.eye(len(field_value))[None], copies)
        by_field_value = turn @ self.measure.slope(field_value @ turn)

        by_slot = np.zeros(len(solution.values) + len(mesh.frames.frozen))
        if isinstance(site, Sites):
            by_dof = _by_dof(site, nodal, own_values, by_field_value)
            by_own_parameter = _by_own_parameter(mesh, site, nodal, own_values, by_field_value)
            np.add.at(by_slot, mesh.slots[self.copy], by_own_parameter)
        else:
            by_dof = by_field_value
        dofs = mesh.functionals_at(np.repeat(copies, len(site.nodes)), site.nodes)
        functional = mesh.of_pinned_solution(dofs.scaled(by_dof))
        return Linearisation(functional, by_slot[: len(solution.values)])

    def _cell_and_reference(self, sites: Sites) -> tuple[int, Array]:
        """The cell of a derived field's peak, and its reference coordinates as one row."""
        nodes_of_element = self.mesh.grid.element.points
        cell, node = divmod(self.site, len(nodes_of_element))
        return sites.cells[cell], nodes_of_element[[node]]

    def _only_site(self) -> Sites | NodeSites:
        if isinstance(self.sites, NodeSites):
            return NodeSites(self.sites.nodes[[self.site]])
        cell, reference = self._cell_and_reference(self.sites)
        return Sites(self.mesh.grid, self.sites.field, np.array([cell]), reference[None])


def _by_dof(site: Sites, nodal: Array, own_values: Array, by_field_value: Array) -> Array:
    """The derivative of a derived field's measure by the dofs of the site's cell."""
    linear_part = site.tables(own_values)[0, 0, :, 1:]
    unit_dofs = np.eye(nodal.size).reshape(-1, *nodal.shape[1:])
    derivatives_of_units = site.derivatives(unit_dofs, own_values)[:, 0, 0]
    return derivatives_of_units @ (by_field_value @ linear_part)


def _by_own_parameter(
    mesh: PlacedMesh, site: Sites, nodal: Array, own_values: Array, by_field_value: Array
) -> Array:
    """What the mesh's parameters do to a derived field's measure, at fixed dofs.

    They change the field's table, as a modulus does, and they may change the shape of the cell.
    """
    multiplied_by_table = np.append(1.0, site.derivatives(nodal, own_values))
    by_entry = np.outer(by_field_value, multiplied_by_table).ravel()
    by_term = site.table.vectors @ by_entry
    (by_table,) = site.table.coefficients.pull_back(own_values, by_term[None])
    if site.field.motion is None:
        return by_table

    tables = site.tables(own_values)

    def in_shape(values: Array) -> float:
        field_value = site.combined(site.derivatives(nodal, values[None]), tables)
        return float(field_value.ravel() @ by_field_value)

    varied = site.field.motion.coefficients.used
    return by_table + central_differences(in_shape, own_values[0], mesh.box, varied)
