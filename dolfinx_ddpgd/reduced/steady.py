"""Steady solves of a reduced basis: outputs, gradients and error estimates.

The reduced system is too small to share, so every rank solves all of it.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ..base.arrays import Array, largest
from ..base.errors import ConvergenceError
from ..base.parallel import Comm, collective_errors
from ..linalg.dense import DenseSolver, SingularMatrix
from ..problem.outputs import UNKNOWN
from ..results.differences import Difference, field_difference
from ..results.linear import LinearOutputs
from ..results.outputs import ModelOutputs
from ..results.solutions import Functionals, SteadyBatch, SteadySolution
from ..separated.coefficients import Coefficients
from .basis import ReducedBasis
from .nodal import ReducedNodal

# Solves with a factorised matrix, and gives the solution and the number of steps.
LinearSolve = Callable[[DenseSolver, Array], tuple[Array, int]]


def _solve_directly(matrix: DenseSolver, rhs: Array) -> tuple[Array, int]:
    # GMRES with this exact inverse as its preconditioner would take one step, or none for no load.
    return matrix.solve(rhs), min(int(np.count_nonzero(rhs)), 1)


class SteadySolver:
    """What all steady solves of one reduced basis share.

    Args:
        basis: The trained modes.
        outputs: The model's outputs.
        comm: The ranks on which an error is raised.

    Attributes:
        linear_outputs: Adds the functionals up to the outputs.
        functionals: The outputs' functionals, on the coordinates of the basis.
    """

    def __init__(self, basis: ReducedBasis, outputs: ModelOutputs, comm: Comm) -> None:
        self.basis = basis
        self.outputs = outputs
        self.comm = comm
        (mesh,) = outputs.domain.meshes
        self.linear_outputs = LinearOutputs.of_mesh(mesh, outputs.names)
        self.functionals = basis.project(mesh.outputs.terms.vectors)
        self._of_unknowns = np.ascontiguousarray(self.functionals[:, basis.mode_coordinates].T)
        self._of_boundary = np.ascontiguousarray(self.functionals[:, basis.boundary_coordinates].T)

        # All coefficients are evaluated in one call, which costs hardly more than each would.
        separated = (basis.system.operator, basis.system.load, basis.dofs.dirichlet)
        groups = [terms.coefficients for terms in (*separated, mesh.outputs.terms)]
        self._coefficients = Coefficients.stacked(len(basis.dofs.parameters), groups)
        starts = np.cumsum([0, *map(len, groups)]).tolist()
        self._theta, self._beta, self._boundary, self._of_outputs = map(slice, starts, starts[1:])

    def solve(
        self, values: Array, linear_solve: LinearSolve = _solve_directly
    ) -> "ReducedSolution":
        """Solve the reduced system at one point of the box. Collective."""
        with collective_errors(self.comm):
            # 1. Evaluate the scalar functions of the parameters.
            coefficients = self._coefficients(values[None])
            theta = coefficients[0, self._theta]
            beta = coefficients[0, self._beta]
            # 2. Sum the projected matrices and loads with those weights, and solve.
            unknowns, steps = self._solve_system(values, theta, beta, linear_solve)
            # 3. The linear outputs follow from the unknowns. No field is formed.
            functionals = self.functionals_at(unknowns[None], coefficients[:, self._boundary])
            outputs = self.linear_outputs(functionals, coefficients[:, self._of_outputs])
        return ReducedSolution(self, ReducedNodal(self.basis, values, unknowns), outputs[0], steps)

    def solve_batch(self, samples: Array) -> "ReducedBatch":
        """Solve the reduced system at ``(n, P)`` points."""
        return ReducedBatch(self, samples, self.basis.solve(samples))

    def functionals_at(self, unknowns: Array, boundary_coefficients: Array) -> Array:
        """The outputs' functionals for rows of unknowns, shape ``(1, samples, terms)``."""
        functionals = unknowns @ self._of_unknowns
        if len(self._of_boundary):
            functionals += boundary_coefficients @ self._of_boundary
        return functionals[None]

    @cached_property
    def refined_basis(self) -> ReducedBasis:
        """The basis with its spare modes, against which errors are estimated."""
        return self.basis.refined()

    def _solve_system(
        self, values: Array, theta: Array, beta: Array, linear_solve: LinearSolve
    ) -> tuple[Array, int]:
        system = self.basis.system
        rhs = system.rhs(beta)
        if not len(rhs):  # a problem without loads has no modes
            return rhs, 0
        try:
            unknowns, steps = linear_solve(system.matrix(theta), rhs)
            if not math.isfinite(unknowns @ unknowns) and not np.isfinite(unknowns).all():
                raise ConvergenceError("the solution is not finite; check the forms there")
        except SingularMatrix:
            raise self.basis.singular_at(values) from None
        except ConvergenceError as error:
            raise ConvergenceError(f"at {self.basis.dofs.box.describe(values)}: {error}") from None
        return unknowns, steps


class ReducedBatch(SteadyBatch):
    """The solutions of a reduced basis at many samples."""

    def __init__(self, solver: SteadySolver, samples: Array, unknowns: Array) -> None:
        self._solver = solver
        self._samples = samples
        self._unknowns = unknowns

    def linear_outputs(self) -> Array:
        outputs = self._solver.linear_outputs
        return outputs(self._functionals(), outputs.terms.coefficients(self._samples))

    def output_gradients(self, output: int) -> Array:
        solver = self._solver
        partials = solver.linear_outputs.derivatives(output, self._functionals(), self._samples)
        by_coordinate = partials.by_functional @ solver.functionals
        through_solution = solver.basis.sensitivity(self._samples, self._unknowns, by_coordinate)
        return partials.by_parameter + through_solution

    def nodal(self, sample: int) -> ReducedNodal:
        return ReducedNodal(self._solver.basis, self._samples[sample], self._unknowns[sample])

    def _functionals(self) -> Array:
        boundary_coefficients = self._solver.basis.dofs.dirichlet.coefficients(self._samples)
        return self._solver.functionals_at(self._unknowns, boundary_coefficients)


class ReducedSolution(SteadySolution):
    """The solution of a reduced basis at one point."""

    nodal: ReducedNodal

    def __init__(
        self, solver: SteadySolver, nodal: ReducedNodal, linear_outputs: Array, iterations: int
    ) -> None:
        self._solver = solver
        self.nodal = nodal
        self.linear_outputs = linear_outputs
        self.iterations = iterations

    def output_gradient(self, output: int) -> Array:
        batch = ReducedBatch(self._solver, self.nodal.values[None], self.nodal.unknowns[None])
        with collective_errors(self._solver.comm):
            return batch.output_gradients(output)[0]

    def functional_gradient(self, functional: Functionals) -> Array:
        basis = self._solver.basis
        values = self.nodal.values[None]
        with collective_errors(self._solver.comm):
            numbers, vectors = basis.block(functional.dof)
            by_coordinate = np.zeros((1, self._solver.functionals.shape[1]))
            by_coordinate[0, numbers] = vectors @ functional.weight
            return basis.sensitivity(values, self.nodal.unknowns[None], by_coordinate)[0]

    def error_estimate(self, names: Sequence[str]) -> float:
        """How far the spare modes move the worst of these fields, and what separation adds."""
        refined = self._solver.refined_basis
        values = self.nodal.values
        with collective_errors(self._solver.comm):
            better = ReducedNodal(refined, values, refined.solve(values[None])[0])
            errors = [self._difference(name, better).relative for name in names]
        return max(errors, default=0.0) + refined.dofs.separation_error

    def _difference(self, name: str, better: ReducedNodal) -> Difference:
        domain = self._solver.outputs.domain
        if name != UNKNOWN:
            return field_difference(name, domain, self.nodal, domain, better)
        expected = domain.dof_values(better)
        return Difference(largest(domain.dof_values(self.nodal) - expected), largest(expected))
