"""From one DOLFINx problem to an untrained model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from .base.arguments import whole_number
from .base.parallel import collective_errors, parallel_work
from .engines.choice import engine_for
from .model import Model
from .problem.floating import held_by_its_mean
from .problem.one_mesh import FullOrderModel
from .problem.regions import Regions, material_regions
from .results.domain import Origin
from .schwarz.structure.cutting import cut
from .schwarz.structure.structure import Structure

if TYPE_CHECKING:
    from .fem.types import DirichletBC, EntityMaps, Fields, Form, MeshTags, Outputs, Targets

__all__ = ["decompose"]


def decompose(
    a: "Form",
    L: "Form | None" = None,
    *,
    parts: "int | MeshTags | None" = None,
    bcs: "Sequence[DirichletBC]" = (),
    parameters: "Targets | None" = None,
    outputs: "Outputs | None" = None,
    overlap: int | None = None,
    entity_maps: "EntityMaps | None" = None,
    fields: "Fields | None" = None,
    mass: "Form | None" = None,
) -> Model:
    """Cut one problem ``a(u, v) = L(v)`` into an untrained model. Collective on its mesh.

    By default, and with ``overlap=0``, training gives a reduced basis: the fast way for one mesh.
    With several regions that is substructuring. Otherwise the parts overlap, as in the paper, and
    can be saved and placed one by one.

    Args:
        a: A bilinear UFL form on a scalar or vector Lagrange space.
        L: A linear form. Without it there is no load, or ``a`` is the residual ``a - L``.
        parts: A count, or cell ``MeshTags``. By default the library chooses: one region for a
            few parameters, and one for each material if those are many.
        bcs: Dirichlet conditions.
        parameters: ``{Parameter: target}``. A target is a scalar ``fem.Constant``, a component
            of one, or a callable that takes the value and changes what the forms read. All is
            put back afterwards.
        outputs: ``{name: linear form in v, a point, Max, Min or Reaction}``.
        overlap: The least number of cell layers by which a part reaches into its neighbours.
            By default 1 with ``parts``, and 0 without.
        entity_maps: As in ``fem.form``, for forms that read a submesh.
        fields: ``{name: UFL expression}``, affine in the trial function: a flux, a stress.
        mass: A bilinear form. The problem is then ``mass(du/dt, v) + a(u, v) = L(v)``.
    """
    from .fem.definition import Forms
    from .fem.entities import cell_regions
    from .fem.export import export
    from .fem.forms import space_of
    from .fem.space import Numbering

    space = space_of(a, "decompose")
    comm = space.mesh.comm
    if overlap is None:
        layers = 0 if parts is None else 1
    else:
        layers = whole_number(overlap, "decompose: overlap", 0)
    with parallel_work(comm):
        numbering = Numbering(space, "decompose")
        labels = None
        may_mark_materials = True
        if parts is not None:
            labels, may_mark_materials = cell_regions(parts, numbering)

        forms = Forms(a, L, bcs, parameters, outputs, entity_maps, fields, mass)
        exported = export(forms, numbering, {}, "decompose", may_distribute=not layers)
        grid = exported.grid
        equations, wanted, gauge = held_by_its_mean(
            exported.equations, grid, exported.outputs, exported.volumes
        )

        model: Structure | FullOrderModel
        with collective_errors(comm):
            if labels is None:
                labels = material_regions(equations, grid)
            if layers:
                model = cut(equations, grid, wanted, labels, may_mark_materials, layers, gauge)
            else:
                regions = Regions(labels, demanded=overlap is not None)
                model = FullOrderModel.of(equations, grid, wanted, regions, gauge)
        origin = Origin(space, numbering.nodes, numbering.points)
        return Model._of(engine_for(model, comm, origin))
