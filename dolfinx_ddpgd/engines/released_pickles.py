"""The module paths that pickles of earlier releases name, so that those still open."""

import sys
import types
from typing import Any

from ..problem.report import Report
from ..schwarz.structure.placement import Placement
from ..separated.parameters import Parameter
from .choice import engine_for

# By module below the package. A package that only leads to a module has no names.
_NAMES: dict[str, dict[str, Any]] = {
    "parameters": {"Parameter": Parameter},
    "local": {},
    "local.protocol": {"Report": Report},
    "structure": {},
    "structure.placement": {"Placement": Placement},
    "phases": {},
    "phases.online": {"_on_one_rank": engine_for},
}


def register_released_paths() -> None:
    """Let ``pickle`` import each of those modules."""
    for path, names in _NAMES.items():
        module = types.ModuleType(f"dolfinx_ddpgd.{path}")
        vars(module).update(names)
        sys.modules[module.__name__] = module
