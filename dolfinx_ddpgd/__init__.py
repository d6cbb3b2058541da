"""Real-time surrogates of linear elliptic PDEs: subdomains, each reduced once, coupled online.

The names below are the whole public interface. Every submodule is private.
"""

from .base.errors import ConvergenceError
from .decomposition import decompose
from .history import History
from .local.protocol import Report
from .model import Model, Validation, load
from .outputs import Max, Min, Reaction
from .parameters import Parameter
from .pgd.collocated.methods import Clustered, Nodal
from .solution import Solution, State
from .structure.placement import Placement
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
