"""Giving parameters their values in the user's constants, functions and mesh, and undoing it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..base.arrays import Array
from ..base.errors import call_user
from ..base.parallel import collective_errors
from ..base.petsc import require_real
from ..separated.parameters import Box, Parameter

MESH = "mesh"  # the key of the space's own mesh; those of submeshes start with it


def is_mesh(key: Any) -> bool:
    """Whether a key of ``Targets.reachable`` stands for a mesh's points."""
    return isinstance(key, str) and key.startswith(MESH)


def _component(target: Any) -> tuple[Any, tuple[int, ...]] | None:
    """The constant and the index, if a target is an entry of a vector or tensor constant."""
    if not isinstance(target, ufl.classes.Indexed) or target.ufl_free_indices:
        return None
    constant, index = target.ufl_operands
    return (constant, tuple(map(int, index))) if isinstance(constant, fem.Constant) else None


def _set_entry(constant: Any, index: tuple[int, ...], value: float) -> None:
    constant.value[index] = value


class Targets:
    """The ``parameters`` argument, checked.

    Attributes:
        box: The parameters.
        constants: The number of the parameter that sets each constant.
        callables: The others, by their numbers.
    """

    def __init__(self, parameters: Mapping[Parameter, Any] | None, who: str) -> None:
        parameters = {} if parameters is None else parameters
        if not isinstance(parameters, Mapping) or not all(
            isinstance(p, Parameter) for p in parameters
        ):
            raise TypeError(f"{who}: parameters must be a dictionary {{Parameter: target}}")
        self.box, self._who = Box(list(parameters)), who
        self.constants: dict[Any, int] = {}
        self.callables: dict[int, Any] = {}
        self._entries: list[tuple[Any, tuple[int, ...]]] = []
        for k, (parameter, target) in enumerate(parameters.items()):
            what = f'{who}: the target of "{parameter.name}"'
            if parameter.name in self.box.names[:k]:
                raise ValueError(f'{who}: two parameters are named "{parameter.name}"; rename one')
            if isinstance(target, fem.Constant):
                require_real(target.dtype, what)
                if target.ufl_shape:
                    raise ValueError(
                        f"{what} has shape {target.ufl_shape}; pass a scalar Constant, or one "
                        "component, as in c[0]"
                    )
                if self.constants.setdefault(target, k) != k:
                    raise ValueError(f"{what} is another parameter's too; give each its own")
            elif (entry := _component(target)) is not None:
                require_real(entry[0].dtype, what)
                if entry in self._entries:
                    raise ValueError(f"{what} is another parameter's too; give each its own")
                self._entries.append(entry)
                self.callables[k] = partial(_set_entry, *entry)
            elif callable(target) and not hasattr(target, "ufl_shape"):
                self.callables[k] = target
            else:
                raise TypeError(
                    f"{what} is a {type(target).__name__}; pass a scalar fem.Constant, a "
                    "component of one, or a callable that takes the value"
                )
        self._saved: list[tuple[Array, Array]] = []
        self._comm: Any = None

    def reachable(self, mesh: Any, forms: Sequence[Any], bcs: Sequence[Any]) -> dict[Any, Array]:
        """The arrays that parameters may change, beside their own constants.

        The keys are the forms' constants and functions, the mesh, and the conditions' numbers.
        """
        items = {i: bc.g for i, bc in enumerate(bcs)}
        if self.callables:
            read = [item for form in forms for item in (*form.constants(), *form.coefficients())]
            items |= {item: item for item in read if item not in self.constants}
        arrays = {key: it.x.array if hasattr(it, "x") else it.value for key, it in items.items()}
        if not self.callables:
            return arrays
        domains = [domain for form in forms for domain in form.ufl_domains()]
        domains += [
            f.function_space.mesh.ufl_domain() for form in forms for f in form.coefficients()
        ]
        submeshes = [d.ufl_cargo() for d in dict.fromkeys(domains) if d != mesh.ufl_domain()]
        points = {f"{MESH}{i}": submesh.geometry.x for i, submesh in enumerate(submeshes)}
        return arrays | points | {MESH: mesh.geometry.x}

    @contextmanager
    def borrowed(self, mesh: Any, arrays: Iterable[Array]) -> Iterator[None]:
        """Within this block ``set`` may change these arrays; afterwards they are back."""
        constants = [*self.constants, *(constant for constant, _ in self._entries)]
        arrays = [*arrays, *(constant.value for constant in constants)]
        self._saved = [(array, array.copy()) for array in arrays]
        self._comm = mesh.comm
        try:
            yield
        finally:
            self._restore()

    def set(self, values: Array, backwards: bool = False) -> None:
        """Apply one point of the box. Collective on the mesh's communicator.

        Callables always start from the user's own state, so they may as well move or scale
        what is there as overwrite it. They run in the user's order, unless ``backwards``.
        """
        if self.callables:
            self._restore()
        for constant, k in self.constants.items():
            constant.value = values[k]
        for k, function in sorted(self.callables.items(), reverse=backwards):
            with collective_errors(self._comm):
                call_user(function, float(values[k]))
                if changed := [j for c, j in self.constants.items() if c.value != values[j]]:
                    raise ValueError(
                        f'{self._who}: the callable of "{self.box.names[k]}" changes the Constant '
                        f'of "{self.box.names[changed[0]]}"; let it set another Constant, and '
                        "combine the two in the form"
                    )

    def _restore(self) -> None:
        for array, saved in self._saved:
            np.copyto(array, saved)
