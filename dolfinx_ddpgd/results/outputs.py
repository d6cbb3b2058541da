"""All outputs of a model and their gradients, whichever method solved it."""

from functools import cached_property

from ..base.arrays import Array
from . import moving
from .domain import Domain
from .extremes import Extremes
from .names import OutputNames
from .peaks import Peak
from .solutions import NodalSolution, SteadySolution


class ModelOutputs:
    """Adds the outputs that need a search to the linear ones, which come with a solve.

    Attributes:
        domain: The model's meshes.
        names: The outputs' names and numbers.
    """

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.names = OutputNames(domain)

    @cached_property
    def extremes(self) -> Extremes:
        """The searches for ``Max`` and ``Min``."""
        return Extremes(self.domain, self.names)

    def fill_in(self, outputs: Array, solution: NodalSolution) -> dict[int, Peak]:
        """Write moving points and extremes into a vector of all outputs. Returns the extremes."""
        points = self.names.moving
        if points:
            outputs[list(points)] = moving.at_moving_points(
                self.domain, points.values(), solution.values, solution
            )
        if not self.names.extremes:
            return {}
        peaks = self.extremes.peaks(solution)
        for output, peak in peaks.items():
            outputs[output] = peak.value
        return peaks

    def gradient(self, solution: SteadySolution, output: int) -> Array:
        """The derivatives of an output by the parameters, from one adjoint solve. Collective."""
        if self.names.is_linear(output):
            return solution.output_gradient(output)
        nodal = solution.nodal
        if output in self.names.moving:
            partials = moving.linearised(self.domain, self.names.moving[output], nodal)
        else:
            partials = self.extremes.peaks(nodal, only=output)[output].linearised(nodal)
        return partials.by_parameter + solution.functional_gradient(partials.by_dof)
