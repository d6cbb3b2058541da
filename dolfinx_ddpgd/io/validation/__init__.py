"""What each record of a file must satisfy, so that an absurd one is refused as it is read.

A checksum tells only that a file is as it was written. A record's types are checked against its
class's annotations, and its shapes and indices against the records that it refers to. Those have
been checked before it.
"""

from collections.abc import Callable
from typing import Any

from . import bases, meshes, models, terms
from .requirements import FieldMismatch, require_annotated_types

# The check of each record's shapes and indices. The other records have only their types checked.
_CHECKS: dict[str, Callable[[Any], None]] = {
    "Curve": terms.check_series,
    "Formula": terms.check_formula,
    "Coefficients": terms.check_coefficients,
    "Separated": terms.check_separated,
    "Dofs": terms.check_dofs,
    "Equations": terms.check_equations,
    "SeparatedSystem": terms.check_system,
    "Restraint": terms.check_restraint,
    "Element": meshes.check_element,
    "Grid": meshes.check_grid,
    "Outputs": meshes.check_outputs,
    "Galerkin": bases.check_galerkin,
    "Expansion": bases.check_block_basis,
    "CompactExpansion": bases.check_compact_basis,
    "BlockModes": bases.check_block_modes,
    "CollocatedModes": bases.check_collocated_modes,
    "RegionModes": bases.check_region_modes,
    "ReducedSystem": bases.check_reduced_system,
    "PortModes": bases.check_reduced_basis,
    "Timing": models.check_timing,
    "FullOrderModel": models.check_full_order_model,
    "ReducedModel": models.check_reduced_model,
    "Part": models.check_part,
    "Layout": models.check_layout,
    "Structure": models.check_structure,
}


def check_record(name: str, record: object) -> None:
    """Raise ``ValueError`` unless a record fits itself and those that it holds.

    ``name`` is the name of the record's type in the file format.
    """
    try:
        require_annotated_types(record)
        if name in _CHECKS:
            _CHECKS[name](record)
    except FieldMismatch as field:
        raise ValueError(f'"{field}" of a {name} does not fit the rest') from None
