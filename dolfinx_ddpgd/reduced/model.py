"""A trained model of one mesh, as a frozen value of arrays."""

from dataclasses import dataclass

from ..problem.one_mesh import OneMesh
from ..problem.report import Report, Timing
from .basis import ReducedBasis


@dataclass(frozen=True, eq=False)
class ReducedModel:
    """The Galerkin projection of a problem on a reduced basis. It is the same on every rank.

    It holds no full-order matrix, no solver and no communicator.

    Attributes:
        mesh: The mesh, with the outputs and fields.
        basis: The modes, with the matrices and loads projected on them.
        report: How it was trained, and to which tolerance.
        time_scales: The shortest and the longest time for which it was trained, if any.
        timing: What training measured of its speed, if it could.
    """

    mesh: OneMesh
    basis: ReducedBasis
    report: Report
    time_scales: tuple[float, ...] = ()
    timing: Timing | None = None
