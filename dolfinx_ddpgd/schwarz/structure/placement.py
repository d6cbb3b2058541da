"""Placing one part: the check of a caller's arguments to ``place``."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...base.arguments import finite_number, listed, real_array
from ...base.arrays import Array, join, largest
from ...base.errors import call_user, warn_user
from ...separated.parameters import Box, Parameter
from ...space.rigid import read_rotation, read_vector
from .part import Part

# The length of a symmetric tensor in Voigt's notation, by the dimension of space.
_VOIGT_LENGTHS = {2: 3, 3: 6}
# The number of shapes of a moving interface on which a fixed value is compared.
_SAMPLED_SHAPES = 8
# A fixed value that varies among those shapes by only this share varies by round-off.
_SAME_VALUE = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class Placement:
    """A part at its place in a model. Made by ``place``; it shares the part's modes."""

    _part: Part
    name: str | None
    # A point x of the part lies at ``_rotation @ x + _shift``.
    _rotation: Array
    _shift: Array
    # For each parameter of the part: its name in the model, or the value at which it is frozen.
    _bindings: tuple[str | float, ...]
    # The positions of the fixed interface dofs, and their values in the part's own axes.
    _fixed: Array
    _fixed_values: Array
    # The positions of the free interface dofs.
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
    """The placement that a caller's arguments to ``Subdomain.place`` describe, once checked."""
    if name is not None and not isinstance(name, str):
        raise TypeError(f"a placement's name must be a string, not {name!r}")
    who = f'placement "{name or part.solver.dofs.name}"'
    parameters = _read_dictionary(parameters, f"{who}: parameters")
    fixed = _read_dictionary(fixed, f"{who}: fixed")

    dim = part.body.grid.dim
    rotation = read_rotation(rotate, dim, who)
    _warn_of_unturned_fields(part, rotation, who)
    pivot = read_vector(about, dim, f"{who}: about")
    translation = read_vector(translate, dim, f"{who}: translate")
    shift = pivot - rotation @ pivot + translation

    bindings = _read_bindings(part, parameters, who)
    fixed_positions, fixed_values = _read_fixed(part, fixed, rotation, shift, who)
    return Placement(
        _part=part,
        name=name,
        _rotation=rotation,
        _shift=shift,
        _bindings=bindings,
        _fixed=fixed_positions,
        _fixed_values=fixed_values,
        _free=_read_free(part, free, fixed, who),
    )


def _read_dictionary(argument: Any, what: str) -> Mapping[str, Any]:
    """A caller's dictionary. None is an empty one."""
    if argument is None:
        return {}
    if not isinstance(argument, Mapping):
        raise TypeError(f"{what} must be a dictionary by name, not {argument!r}")
    return argument


def _warn_of_unturned_fields(part: Part, rotation: Array, who: str) -> None:
    """Warn of each field that may be a tensor in Voigt's notation, which is not turned."""
    dim = len(rotation)
    for field in part.body.outputs.fields:
        may_be_voigt = field.shape == (_VOIGT_LENGTHS.get(dim),)
        if may_be_voigt and (rotation != np.eye(dim)).any():
            warn_user(
                f'{who}: field "{field.name}" has {field.size} components in {dim}D, so it stays '
                "in the part's own axes; to turn it, pass a vector of the mesh's dimension, or a "
                "tensor as a matrix"
            )


def _read_bindings(part: Part, parameters: Mapping[str, Any], who: str) -> tuple[str | float, ...]:
    """For each parameter of the part: its name in the model, or its frozen value."""
    box = part.solver.dofs.box
    unknown = [name for name in parameters if name not in box.names]
    if unknown:
        raise ValueError(f"{who}: unknown parameter {listed(unknown)}; it has {listed(box.names)}")
    bindings: list[str | float] = []
    for parameter in box.parameters:
        binding = parameters.get(parameter.name, parameter.name)
        if not isinstance(binding, str):
            binding = _read_frozen_value(parameter, binding, who)
        bindings.append(binding)
    return tuple(bindings)


def _read_frozen_value(parameter: Parameter, argument: Any, who: str) -> float:
    """A caller's value of a parameter. One that misses the range by round-off is moved inside."""
    value = finite_number(argument, f'{who}: the name or value of "{parameter.name}"')
    (is_inside,) = Box([parameter]).holds(np.array([value]))
    if not is_inside:
        raise ValueError(
            f'{who}: "{parameter.name}" is frozen at {value}, outside its range '
            f"[{parameter.low:g}, {parameter.high:g}]; pass a value inside, or widen the range"
        )
    return min(max(value, parameter.low), parameter.high)


def _read_free(part: Part, free: Any, fixed: Mapping[str, Any], who: str) -> Array:
    """The positions of the interface dofs that belong to free interfaces, and to no other."""
    if free is None:
        return np.zeros(0, np.int64)
    if not isinstance(free, Iterable):
        raise TypeError(f"{who}: free must be a list of interfaces' names, not {free!r}")
    body = part.body
    names = [free] if isinstance(free, str) else list(free)
    unknown = [name for name in names if name not in body.interface_names]
    if unknown:
        raise ValueError(
            f"{who}: free names the unknown interface {listed(unknown)}; "
            f"it has {listed(body.interface_names)}"
        )
    also_fixed = [name for name in names if name in fixed]
    if also_fixed:
        raise ValueError(
            f"{who}: interface {listed(also_fixed)} is both fixed and free; choose one"
        )
    if names and body.equations is None:
        raise ValueError(
            f"{who}: free needs the part's equations on its interfaces, which a file of format 1 "
            "and a part from decompose do not hold; define it as a Subdomain, and train it again"
        )
    interfaces = dict(zip(body.interface_names, body.interfaces, strict=True))
    on_free = join(interfaces[name] for name in names)
    on_others = join(interfaces[name] for name in interfaces if name not in names)
    return np.setdiff1d(on_free, on_others)


def _read_fixed(
    part: Part, fixed: Mapping[str, Any], rotation: Array, shift: Array, who: str
) -> tuple[Array, Array]:
    """The positions of the fixed interface dofs, and their values in the part's own axes.

    Where two fixed interfaces meet, the later one wins.
    """
    if not fixed:
        return np.zeros(0, np.int64), np.zeros(0)
    body = part.body
    turn = body.grid.dof_layout.value_rotation(rotation)
    values = np.full(len(part.interface_nodes), np.nan)
    for name, value in fixed.items():
        if name not in body.interface_names:
            raise ValueError(
                f'{who}: fixed names the unknown interface "{name}"; '
                f"it has {listed(body.interface_names)}"
            )
        positions = body.interfaces[body.interface_names.index(name)]
        what = f'{who}: the value of "{name}"'
        in_model_axes = _read_fixed_value(part, positions, value, rotation, shift, what)
        in_own_axes = in_model_axes @ turn
        components = part.interface_components[positions]
        values[positions] = in_own_axes[np.arange(len(positions)), components]
    positions = np.flatnonzero(~np.isnan(values))
    return positions, values[positions]


def _read_fixed_value(
    part: Part, positions: Array, value: Any, rotation: Array, shift: Array, what: str
) -> Array:
    """A caller's number, vector or function at some interface dofs, ``(dofs, components)``."""
    count = len(positions)
    components = part.body.grid.components
    allowed_shapes: list[tuple[int, ...]]
    if callable(value):
        array = _evaluated(value, part, positions, rotation, shift, what)
        allowed_shapes = [(count, components)]
        if components == 1:
            allowed_shapes.append((count,))
    else:
        array = real_array(value, what)
        allowed_shapes = [(), (components,)]
    if array.shape not in allowed_shapes:
        raise ValueError(f"{what} must have {components} components, not shape {array.T.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{what} holds NaN or infinity; pass finite numbers")
    if array.ndim:
        array = array.reshape(-1, components)
    return np.broadcast_to(array, (count, components))


def _evaluated(
    function: Callable[[Array], Any],
    part: Part,
    positions: Array,
    rotation: Array,
    shift: Array,
    what: str,
) -> Array:
    """A caller's function of the model's coordinates at some interface dofs, a row for each.

    The parameters may move those dofs, as long as the function's values stay the same.
    """
    grid = part.body.grid
    nodes = part.interface_nodes[positions]
    shapes = [grid]
    if grid.moves(nodes):
        samples = part.solver.dofs.box.sample(np.random.default_rng(0), _SAMPLED_SHAPES)
        shapes = [grid.moved(values) for values in samples]

    by_shape = []
    for shape in shapes:
        points = shape.nodes[nodes] @ rotation.T + shift
        # As in DOLFINx, the function takes three rows of coordinates.
        coordinates = np.pad(points.T, ((0, 3 - grid.dim), (0, 0)))
        by_shape.append(real_array(call_user(function, coordinates), what).T)
    if largest(np.ptp(by_shape, axis=0)) > _SAME_VALUE * largest(by_shape[0]):
        raise ValueError(
            f"{what} changes as the parameters move that interface, but a fixed value cannot; "
            "make it a Dirichlet condition of the subdomain, and set that in the callable target"
        )
    return by_shape[0]
