"""Real-time surrogates of linear elliptic PDEs: overlapping subdomains, each reduced by PGD.

The names below are the whole public interface. Every submodule is private.
"""

from .base.errors import ConvergenceError
from .model import Model, decompose, load
from .parameters import Parameter
from .pgd.collocated.methods import Clustered, Nodal
from .solution import Solution
from .subdomain import Subdomain, Surrogate

__version__ = "0.1.0"
__all__ = [
    "Clustered",
    "ConvergenceError",
    "Model",
    "Nodal",
    "Parameter",
    "Solution",
    "Subdomain",
    "Surrogate",
    "decompose",
    "load",
]
