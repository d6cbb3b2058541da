"""Placing parts, and turning a list of placements into a layout."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...base.arguments import finite_number, listed, real_array
from ...base.arrays import Array, join, largest
from ...base.errors import call_user
from ...separated.parameters import Box, Parameter
from ...space.rigid import field_rotation, read_rotation, read_vector
from .part import Part
from .structure import Layout


@dataclass(frozen=True, eq=False, repr=False)
class Placement:
    """A part at its place in a model. Made by ``place``; it shares the part's modes."""

    _part: Part
    name: str | None
    _rotation: Array
    _shift: Array
    _bindings: tuple[str | float, ...]
    _fixed: Array
    _fixed_values: Array
    _free: Array

    def __repr__(self) -> str:
        name = self.name or self._part.solver.dofs.name
        return f"Placement({name!r}, origin at {tuple(self._shift.tolist())})"


def place(
    part: Part,
    name: str | None = None,
    rotate: Any = None,
    about: Any = None,
    translate: Any = None,
    parameters: Mapping[str, str | float] | None = None,
    fixed: Mapping[str, Any] | None = None,
    free: Any = None,
) -> Placement:
    """Check a caller's arguments to ``place``."""
    if name is not None and not isinstance(name, str):
        raise TypeError(f"a placement's name must be a string, not {name!r}")
    who, dim = f'placement "{name or part.solver.dofs.name}"', part.body.grid.dim
    for argument, given in (("parameters", parameters), ("fixed", fixed)):
        if given is not None and not isinstance(given, Mapping):
            raise TypeError(f"{who}: {argument} must be a dictionary by name, not {given!r}")
    rotation = read_rotation(rotate, dim, who)
    _warn_of_unturned_fields(part, rotation, who)
    centre = read_vector(about, dim, f"{who}: about")
    shift = centre - rotation @ centre + read_vector(translate, dim, f"{who}: translate")
    bindings = _bindings(part, parameters or {}, who)
    held = _fixed(part, fixed, rotation, shift, who)
    return Placement(
        part, name, rotation, shift, bindings, *held, _free(part, free, fixed or {}, who)
    )


def _warn_of_unturned_fields(part: Part, rotation: Array, who: str) -> None:
    """Three components in the plane may be a vector, or a tensor in Voigt's notation."""
    dim = len(rotation)
    for field in part.body.outputs.fields:
        if field.shape == ({2: 3, 3: 6}.get(dim),) and (rotation != np.eye(dim)).any():
            warnings.warn(
                f'{who}: field "{field.name}" has {field.size} components in {dim}D, so it stays '
                "in the part's own axes; to turn it, pass a vector of the mesh's dimension, or a "
                "tensor as a matrix",
                stacklevel=4,
            )


def _free(part: Part, given: Any, fixed: Mapping[str, Any], who: str) -> Array:
    """The interface dofs that are left free. One that another interface holds too is not."""
    if given is None:
        return np.zeros(0, np.int64)
    if not isinstance(given, Iterable):
        raise TypeError(f"{who}: free must be a list of interfaces' names, not {given!r}")
    body, names = part.body, [given] if isinstance(given, str) else list(given)
    if unknown := [name for name in names if name not in body.interface_names]:
        raise ValueError(
            f"{who}: free names the unknown interface {listed(unknown)}; "
            f"it has {listed(body.interface_names)}"
        )
    if both := [name for name in names if name in fixed]:
        raise ValueError(f"{who}: interface {listed(both)} is both fixed and free; choose one")
    if names and body.equations is None:
        raise ValueError(
            f"{who}: free needs the part's equations on its interfaces, which a file of format 1 "
            "and a part from decompose do not hold; define it as a Subdomain, and train it again"
        )
    by_name = list(zip(body.interface_names, body.interfaces, strict=True))
    freed = join(positions for name, positions in by_name if name in names)
    return np.setdiff1d(freed, join(positions for name, positions in by_name if name not in names))


def _bindings(part: Part, given: Mapping[str, str | float], who: str) -> tuple[str | float, ...]:
    box = part.solver.dofs.box
    if unknown := [name for name in given if name not in box.names]:
        raise ValueError(f"{who}: unknown parameter {listed(unknown)}; it has {listed(box.names)}")
    bindings: list[str | float] = []
    for p in box.parameters:
        target = given.get(p.name, p.name)
        if not isinstance(target, str):
            target = finite_number(target, f'{who}: the name or value of "{p.name}"')
            if not Box([p]).holds(np.array([target]))[0]:
                raise ValueError(
                    f'{who}: "{p.name}" is frozen at {target}, outside its range '
                    f"[{p.low:g}, {p.high:g}]; pass a value inside, or widen the range"
                )
            target = min(max(target, p.low), p.high)
        bindings.append(target)
    return tuple(bindings)


def _fixed(
    part: Part, given: Mapping[str, Any] | None, rotation: Array, shift: Array, who: str
) -> tuple[Array, Array]:
    """The fixed interface dofs and their values. Where two interfaces meet, the later wins."""
    if not given:
        return np.zeros(0, np.int64), np.zeros(0)
    body, components = part.body, part.body.grid.components
    values = np.full(len(part.interface_nodes), np.nan)
    for name, value in given.items():
        if name not in body.interface_names:
            raise ValueError(
                f'{who}: fixed names the unknown interface "{name}"; '
                f"it has {listed(body.interface_names)}"
            )
        positions, what = (
            body.interfaces[body.interface_names.index(name)],
            f'{who}: the value of "{name}"',
        )
        shapes: list[tuple[int, ...]]
        if callable(value):
            value = _evaluated(value, part, positions, rotation, shift, what)
            shapes = [(len(positions), components)] + [(len(positions),)] * (components == 1)
        else:
            value, shapes = real_array(value, what), [(), (components,)]
        if value.shape not in shapes:
            raise ValueError(f"{what} must have {components} components, not shape {value.T.shape}")
        if not np.isfinite(value).all():
            raise ValueError(f"{what} holds NaN or infinity; pass finite numbers")
        nodal = value.reshape(-1, components) if value.ndim else value
        turned = np.broadcast_to(nodal, (len(positions), components)) @ field_rotation(
            rotation, components
        )
        values[positions] = turned[np.arange(len(positions)), part.interface_components[positions]]
    positions = np.flatnonzero(~np.isnan(values))
    return positions, values[positions]


def _evaluated(
    function: Any, part: Part, positions: Array, rotation: Array, shift: Array, what: str
) -> Array:
    """A function of the model's coordinates on an interface, which may move but not change it."""
    grid, box, nodes = part.body.grid, part.solver.dofs.box, part.interface_nodes[positions]
    shapes = [grid]
    if grid.moves(nodes):
        shapes = [grid.moved(values) for values in box.sample(np.random.default_rng(0), 8)]
    found = []
    for shape in shapes:
        points = np.pad((shape.nodes[nodes] @ rotation.T + shift).T, ((0, 3 - grid.dim), (0, 0)))
        found.append(real_array(call_user(function, points), what).T)
    if largest(np.ptp(found, axis=0)) > 1e-9 * largest(found[0]):
        raise ValueError(
            f"{what} changes as the parameters move that interface, but a fixed value cannot; "
            "make it a Dirichlet condition of the subdomain, and set that in the callable target"
        )
    return found[0]


def lay_out(
    placements: Sequence[Placement],
) -> tuple[tuple[Parameter, ...], tuple[Part, ...], Layout]:
    """The model's parameters, its distinct parts, and the layout of the placements."""
    parts: dict[Part, int] = {}
    part_of = np.array([parts.setdefault(p._part, len(parts)) for p in placements])
    names = _names(placements)
    first = placements[0]._part.body.grid
    for part, index in parts.items():
        grid = part.body.grid
        if (grid.dim, grid.components) != (first.dim, first.components):
            raise ValueError(
                f'"{names[np.argmax(part_of == index)]}" has {grid.components} components in '
                f'{grid.dim}D, but "{names[0]}" has {first.components} in {first.dim}D; '
                "all parts of a model must carry the same kind of field"
            )
    parameters = _merge_parameters(placements, names)
    number = {p.name: k for k, p in enumerate(parameters)}
    slots = np.zeros((len(placements), max(len(p._bindings) for p in placements)), np.int64)
    frozen: list[float] = []
    for row, placement in zip(slots, placements, strict=True):
        for k, target in enumerate(placement._bindings):
            if isinstance(target, str):
                row[k] = number[target]
            else:
                row[k] = len(parameters) + len(frozen)
                frozen.append(target)
    holder = np.repeat(np.arange(len(placements)), [len(p._fixed) for p in placements])
    layout = Layout(
        names,
        part_of,
        np.array([p._rotation for p in placements]),
        np.array([p._shift for p in placements]),
        slots,
        np.array(frozen, float),
        np.column_stack([holder, join(p._fixed for p in placements)]),
        join((p._fixed_values for p in placements), float),
    )
    return parameters, tuple(parts), layout


def freed_dofs(placements: Sequence[Placement]) -> Array:
    """Rows of (placement, position among its interface dofs) that are left free."""
    holder = np.repeat(np.arange(len(placements)), [len(p._free) for p in placements])
    return np.column_stack([holder, join(p._free for p in placements)])


def _names(placements: Sequence[Placement]) -> tuple[str, ...]:
    """A placement's own name, else its part's; with its position added if that is ambiguous."""
    wanted = [p.name or p._part.body.label for p in placements]
    distinct, counts = np.unique(wanted, return_counts=True)
    shared = set(distinct[counts > 1].tolist()) | {""}
    names = [
        name if p.name or name not in shared else f"{name or 'part'}{i}"
        for i, (name, p) in enumerate(zip(wanted, placements, strict=True))
    ]
    distinct, counts = np.unique(names, return_counts=True)
    if (counts > 1).any():
        raise ValueError(
            f'two placements are named "{distinct[counts > 1][0]}"; give each its own name='
        )
    return tuple(names)


def _merge_parameters(
    placements: Sequence[Placement], names: Sequence[str]
) -> tuple[Parameter, ...]:
    """Equal names are one parameter, over the range that all of them cover."""
    merged: dict[str, Parameter] = {}
    for placement, who in zip(placements, names, strict=True):
        for local, name in zip(
            placement._part.solver.dofs.parameters, placement._bindings, strict=True
        ):
            if not isinstance(name, str):
                continue
            known = merged.get(name)
            if known is None:
                merged[name] = local if local.name == name else replace(local, name=name)
            elif local.low > known.low or local.high < known.high:
                low, high = max(known.low, local.low), min(known.high, local.high)
                if low >= high:
                    raise ValueError(
                        f'parameter "{name}" ranges over [{local.low:g}, {local.high:g}] in '
                        f'"{who}" but over [{known.low:g}, {known.high:g}] elsewhere, and the '
                        "ranges do not meet; widen one, or rename it with place(parameters=...)"
                    )
                merged[name] = replace(known, low=low, high=high)
    return tuple(merged.values())
