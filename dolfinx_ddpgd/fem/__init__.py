"""Private. The only code that imports DOLFINx: forms in, separated terms out, fields back in.

Start at ``export``, which calls the other modules in this order:

1. ``definition`` checks the user's arguments, with ``forms``, ``conditions`` and
   ``field_expressions``. ``space`` numbers the mesh, and ``entities`` reads facets and tags.
2. ``targets`` gives the parameters their values, and ``inputs`` finds the arrays that this changes.
3. ``separation`` writes each form as a sum of fixed vectors times functions of the parameters:
   exactly by ``expansion`` and ``terms`` where it can, and else by sampling in ``quantities``.
4. ``matrices``, ``geometry``, ``fields`` and ``outputs`` apply that to each piece of the problem.
5. ``flaws`` measures what the errors of sampling do to a solution.

``functions`` goes the other way, from a solution to a ``fem.Function``.
"""

import re

from ..base.errors import HOW_TO_INSTALL

try:
    import dolfinx
except ImportError as error:
    raise ImportError(f"this call needs DOLFINx ({error}). {HOW_TO_INSTALL}") from error

_OLDEST_SUPPORTED = [0, 9]
_installed = [int(number) for number in re.findall(r"\d+", dolfinx.__version__)]
if _installed < _OLDEST_SUPPORTED:
    raise ImportError(f"DOLFINx {dolfinx.__version__} is too old. {HOW_TO_INSTALL}")
