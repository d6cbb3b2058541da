"""The file format's own names. See docs/file-format.md.

A file holds records with fields. The table gives each record's class, and lists its fields. A
field is read from the attribute of the same name, unless it is written ``field=attribute``. So a
class or an attribute can be renamed without changing any file. An attribute ``distribution`` is
no field: only what is whole is saved.
"""

from typing import NamedTuple

from ..pgd.block.basis import BlockBasis, CentreResponse, CompactBasis
from ..pgd.block.galerkin import Galerkin
from ..pgd.block.modes import BlockModes
from ..pgd.collocated.modes import CollocatedModes
from ..pgd.full_order import FullOrder
from ..problem.equations import Equations
from ..problem.floating import Gauge
from ..problem.one_mesh import FullOrderModel, OneMesh
from ..problem.outputs import Extreme, Field, Outputs
from ..problem.regions import Regions
from ..problem.report import Report, Timing
from ..problem.restraint import Restraint
from ..problem.system import Dofs, SeparatedSystem
from ..reduced.as_part import ReducedPart
from ..reduced.basis import ReducedBasis, ReducedMass, RegionModes
from ..reduced.model import ReducedModel
from ..reduced.system import ReducedSystem
from ..reduced_basis.journal import Round
from ..schwarz.structure.part import Body, Part
from ..schwarz.structure.structure import CutMesh, Layout, Links, Restriction, Structure
from ..separated.chebyshev import ChebyshevSeries
from ..separated.coefficients import Coefficients
from ..separated.formulas import Formula
from ..separated.parameters import Parameter
from ..separated.separated import Separated
from ..space.element import Element
from ..space.grid import Grid
from .upgrades import UPGRADES


class Record(NamedTuple):
    """The class that a record becomes, and the attribute that each of its fields becomes."""

    kind: type
    attributes: dict[str, str]


def _record(kind: type, fields: str) -> Record:
    """A record of the class ``kind``, from its fields: ``"field field=attribute ..."``."""
    attributes = {}
    for entry in fields.split():
        field, _, attribute = entry.partition("=")
        attributes[field] = attribute or field
    return Record(kind, attributes)


RECORDS = {
    # Functions of the parameters.
    "Parameter": _record(Parameter, "name low high scale points unit"),
    "Curve": _record(ChebyshevSeries, "log breaks series=weights"),
    "Formula": _record(Formula, "numbers operations operands"),
    "Coefficients": _record(
        Coefficients, "arity curves=series arguments products weights formulas formula_arguments"
    ),
    "Separated": _record(Separated, "coefficients vectors"),
    # Meshes, and what is asked of a solution.
    "Element": _record(Element, "simplex degree points"),
    "Grid": _record(
        Grid, "vertices cell_vertices shape_element cell_nodes element components motion"
    ),
    "Field": _record(Field, "name shape order element kinds table motion"),
    "Extreme": _record(Extreme, "name sign field component cells"),
    "Outputs": _record(
        Outputs, "names terms owner components points moving constants rates extremes fields"
    ),
    # Problems at full order.
    "Dofs": _record(
        Dofs, "name parameters free interface dirichlet separation_error roughest frozen"
    ),
    "Equations": _record(
        Equations,
        "parameters pattern operator load constrained dirichlet separation_error roughest frozen "
        "mass",
    ),
    "SeparatedSystem": _record(SeparatedSystem, "dofs indptr indices operator load"),
    "Restraint": _record(Restraint, "forces stiffness"),
    "Gauge": _record(Gauge, "motions=null_space weights"),
    # What training reports, and what a checkpoint keeps of it.
    "Report": _record(
        Report,
        "method data_problems interface_problems parametric_dimensions modes "
        "modes_before_compression tol seconds",
    ),
    "Timing": _record(Timing, "training online monolithic measured"),
    "Round": _record(Round, "fields negligible"),
    # Models of one mesh.
    "Regions": _record(Regions, "labels demanded"),
    "OneMesh": _record(OneMesh, "grid outputs regions gauge restraint no_steady_state"),
    "FullOrderModel": _record(FullOrderModel, "mesh system equations"),
    "RegionModes": _record(RegionModes, "dofs unknowns modes"),
    "ReducedSystem": _record(ReducedSystem, "rows columns operator load definite"),
    "ReducedMass": _record(ReducedMass, "system uniform"),
    "PortModes": _record(ReducedBasis, "dofs regions with_spares working mass"),
    "ReducedModel": _record(ReducedModel, "mesh basis report time_scales timing"),
    # The local solvers of parts.
    "FullOrder": _record(FullOrder, "system"),
    "Galerkin": _record(Galerkin, "matrices loads"),
    "Expansion": _record(BlockBasis, "modes galerkin working amplitudes"),
    "CentreResponse": _record(CentreResponse, "system"),
    "CompactExpansion": _record(CompactBasis, "centre weights vectors galerkin working amplitudes"),
    "BlockModes": _record(BlockModes, "dofs operator load interface data tol"),
    "CollocatedModes": _record(
        CollocatedModes,
        "system space grids tables columns active active_tables motions=null_space tol",
    ),
    "ReducedPart": _record(ReducedPart, "basis"),
    # Models of parts.
    "Body": _record(
        Body,
        "label grid port_names=interface_names ports=interfaces outputs restraint equations",
    ),
    "Part": _record(Part, "body solver report note time_scales"),
    "Layout": _record(Layout, "names part rotation shift slots frozen fixed fixed_values"),
    "Restriction": _record(Restriction, "positions weights"),
    "Links": _record(Links, "target source kind restrictions"),
    "Whole": _record(CutMesh, "grid outputs part dof gauge equations"),
    "Structure": _record(
        Structure,
        "parameters parts layout links whole=cut_mesh tol timing coupling_tol extremes "
        "no_steady_state truncation",
    ),
}

# The name of each class's record.
NAMES = {record.kind: name for name, record in RECORDS.items()}

# The version that is written. Each earlier one has an upgrade to the next.
VERSION = len(UPGRADES) + 1
