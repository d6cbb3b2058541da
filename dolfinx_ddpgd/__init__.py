"""Real-time surrogates of linear elliptic PDEs: subdomains, each reduced once, coupled online.

The names below are the whole public interface. Every submodule is private.
"""

from .base.errors import ConvergenceError
from .decomposition import decompose
from .engines.released_pickles import register_released_paths as _register_released_paths
from .history import History
from .model import Model, Validation, load
from .outputs import Max, Min, Reaction
from .pgd.collocated.methods import Clustered, Nodal
from .problem.report import Report
from .schwarz.structure.placement import Placement
from .separated.parameters import Parameter
from .solution import Solution, State
from .subdomain import Subdomain, Surrogate

__version__ = "0.1.0"
__all__ = [
    "Clustered",
    "ConvergenceError",
    "History",
    "Max",
    "Min",
    "Model",
    "Nodal",
    "Parameter",
    "Placement",
    "Reaction",
    "Report",
    "Solution",
    "State",
    "Subdomain",
    "Surrogate",
    "Validation",
    "decompose",
    "load",
]

_register_released_paths()
