"""The arguments of ``train``, and the checks that run before any long work."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.arguments import fraction, real_array
from ..base.errors import ConvergenceError
from ..base.parallel import Comm, require_same
from ..base.petsc import Options
from ..pgd.collocated.methods import Clustered, Nodal
from ..schwarz.structure.part import Part


@dataclass(frozen=True)
class Settings:
    """The arguments of ``Model.train`` or ``Subdomain.train``, checked."""

    tol: float
    method: Nodal | Clustered | None
    progress: bool | None
    options: Options | None
    time_scales: Any = None
    checkpoint: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        fraction(self.tol, "tol")
        if not isinstance(self.method, Nodal | Clustered | None):
            raise TypeError(f"method must be None, Nodal() or Clustered(...), not {self.method!r}")
        if self.time_scales is None:
            return
        scales = real_array(self.time_scales, "time_scales")
        if scales.shape != (2,) or not 0 < scales[0] < scales[1] < np.inf:
            raise ValueError(
                "time_scales must be (shortest, longest), positive and rising, not "
                f"{self.time_scales!r}"
            )
        object.__setattr__(self, "time_scales", tuple(scales.tolist()))

    @property
    def sorted_options(self) -> list[tuple[str, Any]]:
        """The PETSc options, in an order that is the same whenever the options are."""
        return sorted((self.options or {}).items())

    def require_mass(self, has_mass: bool) -> None:
        """Refuse time scales for a steady problem."""
        if self.time_scales and not has_mass:
            raise ValueError(
                "time_scales needs a problem in time; pass mass= to decompose or to every Subdomain"
            )

    def require_no_method(self) -> None:
        """Refuse one of the paper's methods for a mesh that was cut with ``overlap=0``."""
        if self.method is not None:
            raise ValueError(
                f"{type(self.method).__name__} trains overlapping parts, but overlap=0 asks for "
                "regions that meet at ports; leave method out, or decompose with overlap=1"
            )

    def require_reachable(self, parts: Sequence[Part], comm: Comm) -> None:
        """Refuse ranks that disagree, and a ``tol`` below the error of separation. Collective."""
        if comm.size > 1:
            sums = [number for part in parts for number in part.checksums()]
            settings = (self.tol, self.method, self.time_scales)
            require_same(comm, settings, "subdomains or settings", sums)
        if self.method is not None:  # the paper's methods ignore tol
            return
        for part in parts:
            dofs = part.solver.dofs
            if dofs.separation_error > self.tol:
                raise ConvergenceError(
                    f'"{dofs.name}" cannot reach tol={self.tol:g}: its forms separate in parameter '
                    f'"{dofs.roughest}" only to {dofs.separation_error:.1e}; make the dependence '
                    "smoother, narrow the range, or raise tol"
                )

    def stamped(self, part: Part) -> Part:
        """A copy of a part that says for which time scales it was trained, if for any."""
        return replace(part, time_scales=self.time_scales) if self.time_scales else part
