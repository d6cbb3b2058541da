"""Private. The only code that imports DOLFINx: forms in, separated terms out, fields back in."""

import re

from ..base.errors import HOW_TO_INSTALL

try:
    import dolfinx
except ImportError as error:
    raise ImportError(f"this call needs DOLFINx ({error}). {HOW_TO_INSTALL}") from error

if [int(number) for number in re.findall(r"\d+", dolfinx.__version__)[:2]] < [0, 9]:
    raise ImportError(f"DOLFINx {dolfinx.__version__} is too old. {HOW_TO_INSTALL}")
