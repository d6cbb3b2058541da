"""DOLFINx's and UFL's types, for annotations here and in the public interface."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

from dolfinx.fem import Constant, DirichletBC, Function, FunctionSpace
from dolfinx.mesh import MeshTags
from numpy.typing import ArrayLike
from ufl import Form
from ufl.core.expr import Expr
from ufl.indexed import Indexed

from ..outputs import Max, Min, Reaction
from ..separated.parameters import Parameter

__all__ = [
    "DirichletBC",
    "EntityMaps",
    "Fields",
    "Form",
    "Function",
    "FunctionSpace",
    "MeshTags",
    "Outputs",
    "Targets",
]

Targets: TypeAlias = Mapping[Parameter, Constant | Indexed | Callable[[float], object]]
# A list of EntityMap from DOLFINx 0.10 on, and a dictionary of meshes before.
EntityMaps: TypeAlias = Sequence[object] | Mapping[object, object]
Outputs: TypeAlias = Mapping[str, Form | ArrayLike | Max | Min | Reaction]
Fields: TypeAlias = Mapping[str, Expr]
