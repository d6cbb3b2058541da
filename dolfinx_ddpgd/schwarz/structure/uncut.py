"""A model of one mesh as one part without interfaces, for the calls that need a part."""

import numpy as np

from ...pgd.full_order import FullOrder
from ...problem.one_mesh import FullOrderModel, OneMesh
from .part import Body, Part
from .structure import CutMesh, Layout, Links, Structure

_NAME = "whole"


def body_of(mesh: OneMesh) -> Body:
    """The body of the one part that a mesh is."""
    return Body(
        label=_NAME,
        grid=mesh.grid,
        interface_names=(),
        interfaces=(),
        outputs=mesh.outputs.linear(),
        restraint=mesh.restraint,
    )


def uncut_part(model: FullOrderModel) -> Part:
    """An untrained model of one mesh as a subdomain."""
    return Part(body_of(model.mesh), FullOrder(model.system))


def uncut_structure(model: FullOrderModel) -> Structure:
    """An untrained model of one mesh as one subdomain, which the paper's PGD can train."""
    mesh = model.mesh
    dofs = model.system.dofs
    every_parameter = np.arange(len(dofs.parameters))
    no_links = np.zeros(0, np.int64)
    cut_mesh = CutMesh(
        grid=mesh.grid,
        outputs=mesh.outputs,
        part=np.zeros(dofs.size, np.int64),
        dof=np.arange(dofs.size),
        gauge=mesh.gauge,
        equations=model.equations,
    )
    return Structure(
        parameters=dofs.parameters,
        parts=(uncut_part(model),),
        layout=Layout.in_place((_NAME,), mesh.grid.dim, every_parameter[None]),
        links=Links(no_links, no_links, no_links, ()),
        cut_mesh=cut_mesh,
        tol=0.0,
        no_steady_state=mesh.no_steady_state,
    )
