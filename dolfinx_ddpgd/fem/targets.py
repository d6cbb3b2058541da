"""Giving parameters their values in the user's constants, functions and mesh, and undoing it."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..base.arrays import Array
from ..base.errors import call_user
from ..base.parallel import Comm, collective_errors
from ..base.petsc import MPI, require_real
from ..separated.parameters import Box, Parameter


@dataclass(frozen=True)
class MeshKey:
    """Stands for the points of a mesh: of the space's own, or of a submesh with this number."""

    submesh: int | None = None


@dataclass(frozen=True)
class ConditionKey:
    """Stands for the values of the Dirichlet condition with this place in ``bcs``."""

    number: int


# Names an array that parameters may change. A constant or a function stands for its own values.
ArrayKey: TypeAlias = fem.Constant | fem.Function | MeshKey | ConditionKey


def data_of(form: ufl.Form) -> list[fem.Constant | fem.Function]:
    """The constants and the functions that a form reads."""
    return [*form.constants(), *form.coefficients()]


class _ConstantEntry(NamedTuple):
    """One entry of a vector or tensor constant, as in the target ``c[0]``."""

    constant: fem.Constant
    position: tuple[int, ...]


class Targets:
    """The ``parameters`` argument, checked. A parameter's number is its place in there.

    Attributes:
        box: The parameters.
        constants: The number of the parameter that sets each scalar constant.
        callables: For the number of each other parameter, the function that applies its value.
    """

    def __init__(self, parameters: Mapping[Parameter, Any] | None, who: str) -> None:
        if parameters is None:
            parameters = {}
        is_mapping = isinstance(parameters, Mapping)
        if not is_mapping or not all(isinstance(key, Parameter) for key in parameters):
            raise TypeError(f"{who}: parameters must be a dictionary {{Parameter: target}}")

        self.box = Box(list(parameters))
        self.constants: dict[fem.Constant, int] = {}
        self.callables: dict[int, Callable[[float], object]] = {}
        self._who = who
        self._entries: list[_ConstantEntry] = []
        self._saved: list[tuple[Array, Array]] = []
        self._comm: Comm = MPI.COMM_SELF

        for k, (parameter, target) in enumerate(parameters.items()):
            if parameter.name in self.box.names[:k]:
                raise ValueError(f'{who}: two parameters are named "{parameter.name}"; rename one')
            self._add(k, target, f'{who}: the target of "{parameter.name}"')

    def reachable_arrays(
        self,
        mesh: Mesh,
        forms: Sequence[ufl.Form],
        bcs: Sequence[fem.DirichletBC],
    ) -> dict[ArrayKey, Array]:
        """The arrays of DOLFINx that parameters may change, beside their own constants."""
        arrays: dict[ArrayKey, Array] = {}
        # A condition's value may be a parameter's constant.
        for number, bc in enumerate(bcs):
            arrays[ConditionKey(number)] = _values_of(bc.g)
        if not self.callables:
            return arrays

        # A callable may change anything that a form reads.
        for form in forms:
            for item in data_of(form):
                if item not in self.constants:
                    arrays[item] = _values_of(item)
        for number, submesh in enumerate(_other_meshes(mesh, forms)):
            arrays[MeshKey(number)] = submesh.geometry.x
        arrays[MeshKey()] = mesh.geometry.x
        return arrays

    @contextmanager
    def borrowed(self, comm: Comm, arrays: Iterable[Array]) -> Iterator[None]:
        """Within this block ``set`` may change these arrays; afterwards they are as before.

        Args:
            comm: The mesh's communicator.
            arrays: What ``reachable_arrays`` found. The targets' own constants are added.
        """
        changeable = list(arrays)
        changeable += [constant.value for constant in self.constants]
        changeable += [entry.constant.value for entry in self._entries]
        self._saved = [(array, array.copy()) for array in changeable]
        self._comm = comm
        try:
            yield
        finally:
            self._restore()

    def set(self, values: Array, backwards: bool = False) -> None:
        """Apply one point of the box, while the targets are borrowed. Collective.

        Callables always start from the user's own state, so they may as well move or scale
        what is there as overwrite it. They run in the user's order, unless ``backwards``.
        """
        if self.callables:
            self._restore()
        for constant, k in self.constants.items():
            constant.value = values[k]
        for k in sorted(self.callables, reverse=backwards):
            with collective_errors(self._comm):
                call_user(self.callables[k], float(values[k]))
                self._require_constants_kept(values, k)

    def _add(self, k: int, target: Any, what: str) -> None:
        """Check and record the target of parameter ``k``."""
        entry = _as_constant_entry(target)
        if isinstance(target, fem.Constant):
            self._add_constant(k, target, what)
        elif entry is not None:
            self._add_entry(k, entry, what)
        elif callable(target) and not hasattr(target, "ufl_shape"):  # UFL's objects are callable
            self.callables[k] = target
        else:
            raise TypeError(
                f"{what} is a {type(target).__name__}; pass a scalar fem.Constant, a "
                "component of one, or a callable that takes the value"
            )

    def _add_constant(self, k: int, constant: fem.Constant, what: str) -> None:
        require_real(constant.dtype, what)
        if constant.ufl_shape:
            raise ValueError(
                f"{what} has shape {constant.ufl_shape}; pass a scalar Constant, or one "
                "component, as in c[0]"
            )
        if constant in self.constants:
            raise ValueError(f"{what} is another parameter's too; give each its own")
        self.constants[constant] = k

    def _add_entry(self, k: int, entry: _ConstantEntry, what: str) -> None:
        require_real(entry.constant.dtype, what)
        if entry in self._entries:
            raise ValueError(f"{what} is another parameter's too; give each its own")
        self._entries.append(entry)
        self.callables[k] = partial(_set_entry, entry)

    def _require_constants_kept(self, values: Array, caller: int) -> None:
        """Refuse a callable, that of parameter ``caller``, that has set another's constant."""
        names = self.box.names
        for constant, k in self.constants.items():
            if constant.value != values[k]:
                raise ValueError(
                    f'{self._who}: the callable of "{names[caller]}" changes the Constant '
                    f'of "{names[k]}"; let it set another Constant, and '
                    "combine the two in the form"
                )

    def _restore(self) -> None:
        for array, saved in self._saved:
            np.copyto(array, saved)


def _as_constant_entry(target: Any) -> _ConstantEntry | None:
    """A target as an entry of a vector or tensor constant; None if it is anything else."""
    if not isinstance(target, ufl.classes.Indexed) or target.ufl_free_indices:
        return None
    tensor, indices = target.ufl_operands
    if not isinstance(tensor, fem.Constant):
        return None
    return _ConstantEntry(tensor, tuple(map(int, indices)))


def _set_entry(entry: _ConstantEntry, value: float) -> None:
    entry.constant.value[entry.position] = value


def _values_of(item: Any) -> Array:
    """The array in which a function or a constant, wrapped or not, keeps its values."""
    if hasattr(item, "x"):
        return item.x.array
    return item.value


def _other_meshes(mesh: Mesh, forms: Sequence[ufl.Form]) -> list[Any]:
    """The meshes beside ``mesh`` over which forms integrate, or on which their functions live."""
    domains = []
    for form in forms:
        domains += form.ufl_domains()
    for form in forms:
        for function in form.coefficients():
            domains.append(function.function_space.mesh.ufl_domain())
    distinct = dict.fromkeys(domains)
    return [domain.ufl_cargo() for domain in distinct if domain != mesh.ufl_domain()]
