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
from ..reduced_basis.training import Round
from ..schwarz.structure.part import Body, Part
from ..schwarz.structure.structure import Layout, Links, Restriction, Structure, WholeMesh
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
    names = [field.split("=") for field in fields.split()]
    return Record(kind, {name[0]: name[-1] for name in names})


RECORDS = {
    "ReducedModel": _record(ReducedModel, "mesh basis report time_scales timing"),
    "FullOrderModel": _record(FullOrderModel, "mesh system equations"),
    "OneMesh": _record(OneMesh, "grid outputs regions gauge restraint no_steady_state"),
    "Restraint": _record(Restraint, "forces stiffness"),
    "ReducedPart": _record(ReducedPart, "basis"),
    "Structure": _record(
        Structure,
        "parameters parts layout links whole tol timing coupling_tol extremes no_steady_state "
        "truncation",
    ),
    "Layout": _record(Layout, "names part rotation shift slots frozen fixed fixed_values"),
    "Links": _record(Links, "target source kind restrictions"),
    "Restriction": _record(Restriction, "positions weights"),
    "Whole": _record(WholeMesh, "grid outputs part dof gauge equations"),
    "Gauge": _record(Gauge, "motions=null_space weights"),
    "Regions": _record(Regions, "labels demanded"),
    "Timing": _record(Timing, "training online monolithic measured"),
    "Part": _record(Part, "body solver report note time_scales"),
    "Body": _record(
        Body,
        "label grid port_names=interface_names ports=interfaces outputs restraint equations",
    ),
    "Outputs": _record(
        Outputs, "names terms owner components points moving constants rates extremes fields"
    ),
    "Extreme": _record(Extreme, "name sign field component cells"),
    "Field": _record(Field, "name shape order element kinds table motion"),
    "Report": _record(
        Report,
        "method data_problems interface_problems parametric_dimensions modes "
        "modes_before_compression tol seconds",
    ),
    "Grid": _record(
        Grid, "vertices cell_vertices shape_element cell_nodes element components motion"
    ),
    "Element": _record(Element, "simplex degree points"),
    "Parameter": _record(Parameter, "name low high scale points unit"),
    "Dofs": _record(
        Dofs, "name parameters free interface dirichlet separation_error roughest frozen"
    ),
    "Equations": _record(
        Equations,
        "parameters pattern operator load constrained dirichlet separation_error roughest frozen "
        "mass",
    ),
    "FullOrder": _record(FullOrder, "system"),
    "SeparatedSystem": _record(SeparatedSystem, "dofs indptr indices operator load"),
    "BlockModes": _record(BlockModes, "dofs operator load interface data tol"),
    "Expansion": _record(BlockBasis, "modes galerkin working amplitudes"),
    "CompactExpansion": _record(CompactBasis, "centre weights vectors galerkin working amplitudes"),
    "CentreResponse": _record(CentreResponse, "system"),
    "Galerkin": _record(Galerkin, "matrices loads"),
    "CollocatedModes": _record(
        CollocatedModes, "system space grids tables columns active active_tables motions tol"
    ),
    "PortModes": _record(ReducedBasis, "dofs regions with_spares working mass"),
    "ReducedMass": _record(ReducedMass, "system uniform"),
    "RegionModes": _record(RegionModes, "dofs unknowns modes"),
    "ReducedSystem": _record(ReducedSystem, "rows columns operator load definite"),
    "Round": _record(Round, "fields negligible"),
    "Separated": _record(Separated, "coefficients vectors"),
    "Coefficients": _record(
        Coefficients, "arity curves=series arguments products weights formulas formula_arguments"
    ),
    "Formula": _record(Formula, "numbers operations operands"),
    "Curve": _record(ChebyshevSeries, "log breaks series=weights"),
}
NAMES = {record.kind: name for name, record in RECORDS.items()}


VERSION = len(UPGRADES) + 1
