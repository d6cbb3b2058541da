"""Real-time surrogates of linear elliptic PDEs: subdomains, each reduced once, coupled online.

The names below are the whole public interface. Every submodule is private.
"""

from .base.errors import ConvergenceError
from .local.protocol import Report
from .model import Model, Validation, decompose, load
from .parameters import Parameter
from .pgd.collocated.methods import Clustered, Nodal
from .solution import Solution
from .structure.placement import Placement
from .subdomain import Subdomain, Surrogate

__version__ = "0.1.0"
__all__ = [
    "Clustered",
    "ConvergenceError",
    "Model",
    "Nodal",
    "Parameter",
    "Placement",
    "Report",
    "Solution",
    "Subdomain",
    "Surrogate",
    "Validation",
    "decompose",
    "load",
]
