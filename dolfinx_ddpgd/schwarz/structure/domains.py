"""The meshes of a model of parts, as outputs and fields see them."""

from functools import partial

from ...results.domain import Domain
from ...results.meshes import PlacedMesh
from .hidden_cells import hidden_cells
from .structure import Structure


def domain_of_parts(structure: Structure) -> Domain:
    """A mesh for each part, with a copy for each placement."""
    meshes = []
    for number, part in enumerate(structure.parts):
        dofs = part.solver.dofs
        body = part.body
        mesh = PlacedMesh(number, dofs.name, body.grid, body.outputs, dofs.box, structure.layout)
        meshes.append(mesh)
    find_hidden_cells = partial(hidden_cells, structure)
    return Domain(structure.box, structure.layout, meshes, structure.extremes, find_hidden_cells)


def domain_of(structure: Structure) -> Domain:
    """The meshes that the user knows: the one that was cut, or else those of the parts."""
    cut_mesh = structure.cut_mesh
    if cut_mesh is None:
        return domain_of_parts(structure)
    return Domain.decomposed(structure.box, cut_mesh.grid, cut_mesh.outputs, cut_mesh.gauge)
