"""From a caller's placements to a checked structure."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...base.arrays import checksum
from ...base.parallel import Comm, require_same
from ...outputs import Max, Min
from ...problem.outputs import Extreme
from ...results.names import OutputNames
from .domains import domain_of
from .laying_out import freed_dofs, lay_out
from .neighbours import find_links
from .overlaps import require_distinct_spots, warn_of_disagreement
from .placement import Placement
from .soundness import checked
from .structure import Structure


def structure_of(placements: Sequence[Placement], outputs: Any) -> Structure:
    """Find the neighbours of some placements, and check that they make a sound model.

    ``outputs`` are the caller's extremes over all placements, by name, or None.
    """
    parameters, parts, layout = lay_out(placements)
    require_distinct_spots(parts, layout)
    links = find_links(parts, layout, freed_dofs(placements))
    structure = Structure(parameters, parts, layout, links, cut_mesh=None, tol=0.0)
    structure = replace(structure, extremes=_read_extremes(outputs, structure))
    structure = checked(structure)
    warn_of_disagreement(structure)
    return structure


def require_same_structure(comm: Comm, structure: Structure) -> None:
    """Refuse ranks that have built different models. Collective."""
    if comm.size == 1:
        return
    layout = structure.layout
    integers = (structure.widths, layout.slots, structure.links.source, layout.fixed)
    digests = [zlib.crc32(np.ascontiguousarray(array)) for array in integers]
    extremes = [
        (extreme.name, extreme.sign, extreme.field, extreme.component)
        for extreme in structure.extremes
    ]
    reals = (layout.frozen, layout.fixed_values, layout.shift, layout.rotation)
    sums = [checksum(array) for array in reals]
    for part in structure.parts:
        sums += part.checksums()
    require_same(comm, (digests, extremes), "parts", sums)


def _read_extremes(outputs: Any, structure: Structure) -> tuple[Extreme, ...]:
    """A caller's dictionary of ``Max`` and ``Min`` over all placements, once checked."""
    domain = domain_of(structure)
    shapes = domain.shapes  # which refuses parts whose fields of one name differ
    if outputs is None:
        return ()
    if not _is_dictionary_of_extremes(outputs):
        raise TypeError(
            "a Model's outputs must be a dictionary {name: Max or Min}; give forms, points and "
            "reactions to its subdomains"
        )
    taken = OutputNames(domain).names
    for name, extreme in outputs.items():
        if extreme.cells is not None:
            raise ValueError(f'output "{name}" is over all placements; pass cells= in a Subdomain')
        if name in taken:
            raise ValueError(f'a placement has an output "{name}" too; rename one')
    return tuple(Extreme.of(name, extreme, shapes, None) for name, extreme in outputs.items())


def _is_dictionary_of_extremes(outputs: Any) -> bool:
    if not isinstance(outputs, Mapping):
        return False
    are_named = all(isinstance(name, str) for name in outputs)
    return are_named and all(isinstance(value, Max | Min) for value in outputs.values())
