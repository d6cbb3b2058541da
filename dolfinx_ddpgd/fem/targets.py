"""Giving parameters their values in the user's constants, functions and mesh, and undoing it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from dolfinx import fem

from ..base.arrays import Array
from ..base.errors import call_user
from ..base.parallel import together
from ..base.petsc import require_real
from ..parameters import Box, Parameter

MESH = "mesh"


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
        for k, (parameter, target) in enumerate(parameters.items()):
            what = f'{who}: the target of "{parameter.name}"'
            if parameter.name in self.box.names[:k]:
                raise ValueError(f'{who}: two parameters are named "{parameter.name}"; rename one')
            if isinstance(target, fem.Constant):
                require_real(target.dtype, what)
                if target.ufl_shape:
                    raise ValueError(
                        f"{what} has shape {target.ufl_shape}; pass a scalar Constant, or a "
                        "callable that sets one component"
                    )
                if self.constants.setdefault(target, k) != k:
                    raise ValueError(f"{what} is another parameter's too; give each its own")
            elif callable(target) and not hasattr(target, "ufl_shape"):
                self.callables[k] = target
            else:
                raise TypeError(
                    f"{what} is a {type(target).__name__}; pass a scalar fem.Constant, or a "
                    "callable that takes the value"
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
        return arrays | ({MESH: mesh.geometry.x} if self.callables else {})

    @contextmanager
    def borrowed(self, mesh: Any, arrays: Iterable[Array]) -> Iterator[None]:
        """Within this block ``set`` may change these arrays; afterwards they are back."""
        arrays = [*arrays, *(constant.value for constant in self.constants)]
        self._saved = [(array, array.copy()) for array in arrays]
        self._comm = mesh.comm
        try:
            yield
        finally:
            self._restore()

    def set(self, values: Array) -> None:
        """Apply one point of the box. Collective on the mesh's communicator.

        Callables always start from the user's own state, so they may as well move or scale
        what is there as overwrite it.
        """
        if self.callables:
            self._restore()
        for constant, k in self.constants.items():
            constant.value = values[k]
        for k, function in self.callables.items():
            with together(self._comm):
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
