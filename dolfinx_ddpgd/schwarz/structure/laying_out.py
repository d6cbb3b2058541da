"""Turning a list of placements into a model's parameters, its distinct parts and their layout."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...base.arrays import Array, join
from ...separated.parameters import Parameter
from .part import Part
from .placement import Placement
from .structure import Layout


def lay_out(
    placements: Sequence[Placement],
) -> tuple[tuple[Parameter, ...], tuple[Part, ...], Layout]:
    """The model's parameters, its distinct parts, and the layout of the placements."""
    parts = tuple(dict.fromkeys(placement._part for placement in placements))
    number_of_part = {part: number for number, part in enumerate(parts)}
    names = _names(placements)
    _require_one_kind_of_field(placements, names)
    parameters = _merged_parameters(placements, names)
    slots, frozen = _slots(placements, parameters)
    layout = Layout(
        names=names,
        part=np.array([number_of_part[placement._part] for placement in placements]),
        rotation=np.array([placement._rotation for placement in placements]),
        shift=np.array([placement._shift for placement in placements]),
        slots=slots,
        frozen=frozen,
        fixed=_with_placements([placement._fixed for placement in placements]),
        fixed_values=join((placement._fixed_values for placement in placements), float),
    )
    return parameters, parts, layout


def freed_dofs(placements: Sequence[Placement]) -> Array:
    """Rows of (placement, position among its interface dofs) that are left free."""
    return _with_placements([placement._free for placement in placements])


def _with_placements(positions: list[Array]) -> Array:
    """Rows of (placement, position), from an array of positions for each placement."""
    counts = [len(of_placement) for of_placement in positions]
    placements = np.repeat(np.arange(len(positions)), counts)
    return np.column_stack([placements, join(positions)])


def _names(placements: Sequence[Placement]) -> tuple[str, ...]:
    """A placement's own name, else its part's; with its position added if that is ambiguous."""
    wanted = [placement.name or placement._part.body.label for placement in placements]
    times_wanted = Counter(wanted)
    names = []
    for position, (placement, name) in enumerate(zip(placements, wanted, strict=True)):
        is_ambiguous = not name or times_wanted[name] > 1
        if is_ambiguous and not placement.name:
            name = f"{name or 'part'}{position}"
        names.append(name)

    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise ValueError(f'two placements are named "{min(repeated)}"; give each its own name=')
    return tuple(names)


def _require_one_kind_of_field(placements: Sequence[Placement], names: Sequence[str]) -> None:
    """Refuse placements whose unknowns differ in their components or in their dimension."""
    first = placements[0]._part.body.grid.dof_layout
    for placement, name in zip(placements, names, strict=True):
        dof_layout = placement._part.body.grid.dof_layout
        if dof_layout != first:
            raise ValueError(
                f'"{name}" has {dof_layout.components} components in {dof_layout.dim}D, but '
                f'"{names[0]}" has {first.components} in {first.dim}D; '
                "all parts of a model must carry the same kind of field"
            )


def _merged_parameters(
    placements: Sequence[Placement], names: Sequence[str]
) -> tuple[Parameter, ...]:
    """The model's parameters. Equal names are one parameter, over the range that all cover."""
    merged: dict[str, Parameter] = {}
    for placement, who in zip(placements, names, strict=True):
        of_part = placement._part.solver.dofs.parameters
        for parameter, binding in zip(of_part, placement._bindings, strict=True):
            if not isinstance(binding, str):
                continue  # it is frozen
            if binding in merged:
                merged[binding] = _narrowed(merged[binding], parameter, who)
            elif binding == parameter.name:
                merged[binding] = parameter
            else:
                merged[binding] = replace(parameter, name=binding)
    return tuple(merged.values())


def _narrowed(known: Parameter, other: Parameter, who: str) -> Parameter:
    """The parameter ``known``, over the range that it shares with that of the placement ``who``."""
    if other.low <= known.low and known.high <= other.high:
        return known
    low = max(known.low, other.low)
    high = min(known.high, other.high)
    if low >= high:
        raise ValueError(
            f'parameter "{known.name}" ranges over [{other.low:g}, {other.high:g}] in '
            f'"{who}" but over [{known.low:g}, {known.high:g}] elsewhere, and the '
            "ranges do not meet; widen one, or rename it with place(parameters=...)"
        )
    return replace(known, low=low, high=high)


def _slots(
    placements: Sequence[Placement], parameters: tuple[Parameter, ...]
) -> tuple[Array, Array]:
    """Where each placement finds its parameters' values, and the frozen values.

    A slot is a position among the model's parameters followed by the frozen values.
    """
    slot_of_name = {parameter.name: slot for slot, parameter in enumerate(parameters)}
    width = max(len(placement._bindings) for placement in placements)
    slots = np.zeros((len(placements), width), np.int64)
    frozen: list[float] = []
    for row, placement in zip(slots, placements, strict=True):
        for column, binding in enumerate(placement._bindings):
            if isinstance(binding, str):
                row[column] = slot_of_name[binding]
            else:
                row[column] = len(parameters) + len(frozen)
                frozen.append(binding)
    return slots, np.array(frozen, float)
