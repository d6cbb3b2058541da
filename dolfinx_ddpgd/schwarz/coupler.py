"""The paper's online phase: from parameter values to the solution of the coupled parts."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ..base.arrays import Array, join, largest
from ..base.parallel import Comm, collective_errors
from ..base.petsc import Options, options_for
from ..problem.outputs import UNKNOWN
from ..problem.restraint import require_steady_state
from ..results.differences import Difference, field_difference
from ..results.domain import Domain
from ..results.outputs import ModelOutputs
from ..results.solutions import Functionals, NodalSolution, SteadyBatch, SteadySolution
from .interface.distribution import Distribution
from .interface.krylov import PREFIX, is_preconditioned
from .interface.protocol import InterfaceSolution, InterfaceSolver
from .interface.solver import SchwarzSolver
from .interface.system import SchwarzOperator
from .nodal import CutMeshSolution, LocalSolutions, on_owning_parts
from .outputs import CoupledOutputs
from .structure.domains import domain_of_parts
from .structure.structure import Structure
from .truncation.calibration import truncated_solver
from .truncation.solver import TruncatedSolver
from .truncation.traces import WholeTraces

_PLACEMENTS_AT_A_TIME = 256  # whose fields are held while an error is estimated
_ROUGH_RTOL = 1e-3  # of GMRES, for a correction that is only to be measured


class Coupler:
    """Couples the parts of one model on its ranks. What solves share is made at its first use.

    Args:
        structure: The model.
        outputs: The model's outputs, on ``domain_of(structure)``.
        comm: The ranks among which the placements are divided.
        like: A solver of the same layout, whose analysis is taken over.
    """

    def __init__(
        self,
        structure: Structure,
        outputs: ModelOutputs,
        comm: Comm,
        like: SchwarzSolver | None = None,
    ) -> None:
        self.structure = structure
        self.outputs = outputs
        self.comm = comm
        self._like = like
        self._coupled_outputs: dict[InterfaceSolver, CoupledOutputs] = {}

    def solve(self, values: Array, options: Options | None) -> "CoupledSolution":
        """Couple the parts at these parameter values. Collective."""
        require_steady_state(self.structure.no_steady_state)
        options = options_for(PREFIX, options)
        solver: InterfaceSolver
        if is_preconditioned(options) and self.truncated is not None:
            # Steps 1 and 2 below, on a few modes of each interface.
            solver = self.truncated
            solved = self.truncated.solve(values[None], options)
            local_solutions = self.of_amplitudes(values, self.truncated.all_amplitudes(solved))
        else:
            solver = self.schwarz
            # 1. Evaluate the local surrogates' parametric modes, which gives the interface system.
            system = self.schwarz.system_at(values)
            # 2. Solve it for the interface values Lambda, by GMRES.
            solved = self.schwarz.solve(system, options)
            local_solutions = self.of_traces(solved)
        # 3. The local solutions follow from Lambda. Only the outputs' rows of them are formed now.
        return CoupledSolution(self, solver, solved, local_solutions)

    @property
    def batch_size(self) -> int:
        """The number of samples that ``solve_batch`` solves for the price of one GMRES."""
        return 1 if self.truncated is None else self.truncated.for_batches.batch_size

    def solve_batch(self, samples: Array) -> "CoupledBatch":
        """Solve for up to ``batch_size`` samples, all in one run of GMRES."""
        assert self.truncated is not None
        solver = self.truncated.for_batches
        filled_up = np.resize(samples, (solver.batch_size, samples.shape[1]))
        return CoupledBatch(self, solver, solver.solve(filled_up), samples)

    @cached_property
    def schwarz(self) -> SchwarzSolver:
        """The solver of the paper's system, with an unknown for each interface dof."""
        return SchwarzSolver(SchwarzOperator(self.structure, self._distribution), self._like)

    @cached_property
    def truncated(self) -> TruncatedSolver | None:
        """The solver on a few modes of each interface, if the parts allow that and it pays.

        Its first use finds the modes, and tries how many are needed unless training has.
        """
        return truncated_solver(self._distribution)

    @cached_property
    def refined(self) -> "Coupler":
        """The coupler of the parts' more accurate solvers, against which errors are estimated."""
        with collective_errors(self.comm):
            parts = [replace(part, solver=part.solver.refined()) for part in self.structure.parts]
        structure = replace(self.structure, parts=tuple(parts))
        return Coupler(structure, self.outputs, self.comm, like=self.schwarz)

    @cached_property
    def parts_domain(self) -> Domain:
        """The meshes of the parts, on which the local solutions live."""
        if self.structure.cut_mesh is None:
            return self.outputs.domain
        return domain_of_parts(self.structure)

    def outputs_of(self, solver: InterfaceSolver) -> CoupledOutputs:
        """The linear outputs of the solutions of one of this model's solvers."""
        if solver not in self._coupled_outputs:
            names = self.outputs.names
            # The parts of a cut mesh all add to the outputs of the one mesh.
            first = np.broadcast_to(names.first, len(self.structure.layout))
            self._coupled_outputs[solver] = CoupledOutputs(solver, first, len(names))
        return self._coupled_outputs[solver]

    def of_traces(self, solved: InterfaceSolution) -> LocalSolutions:
        """The local solutions for a solution of the paper's system. Collective."""
        all_traces = self._distribution.gather(solved.traces)
        traces_of_placements = partial(self._distribution.traces, all_traces)
        return LocalSolutions(solved.values, self.structure, traces_of_placements)

    def of_amplitudes(self, values: Array, amplitudes: Array) -> LocalSolutions:
        """The local solutions for these amplitudes of all interfaces' modes."""
        assert self.truncated is not None
        traces_of_placements = WholeTraces(self.truncated.projection, values, amplitudes)
        return LocalSolutions(values, self.structure, traces_of_placements)

    def on_domain(self, local_solutions: LocalSolutions) -> NodalSolution:
        """The unknown on the meshes that the user knows."""
        if self.structure.cut_mesh is None:
            return local_solutions
        return CutMeshSolution(self.structure.cut_mesh, self.parts_domain, local_solutions)

    @cached_property
    def _distribution(self) -> Distribution:
        return Distribution(self.structure, self.comm)


class CoupledSolution(SteadySolution):
    """The solution of coupled parts at one point. Making it is collective.

    Args:
        coupler: The model's coupler.
        solver: The solver that was used: the coupler's ``schwarz`` or its ``truncated``.
        solved: This rank's share of that solver's unknowns.
        local_solutions: The local solutions of all placements.
    """

    def __init__(
        self,
        coupler: Coupler,
        solver: InterfaceSolver,
        solved: InterfaceSolution,
        local_solutions: LocalSolutions,
    ) -> None:
        self._coupler = coupler
        self._solver = solver
        self._solved = solved
        self.local_solutions = local_solutions
        self.nodal = coupler.on_domain(local_solutions)
        self.iterations = solved.iterations
        self.linear_outputs = coupler.outputs_of(solver).evaluate(solved)[0]

    def output_gradient(self, output: int) -> Array:
        return self._coupler.outputs_of(self._solver).output_gradients(self._solved, output)[0]

    def functional_gradient(self, functional: Functionals) -> Array:
        coupler = self._coupler
        if coupler.structure.cut_mesh is not None:
            functional = on_owning_parts(coupler.structure.cut_mesh, functional)
        outputs = coupler.outputs_of(coupler.schwarz)
        return outputs.functional_gradients(self._untruncated(), functional)[0]

    def error_estimate(self, names: Sequence[str], often: bool = True) -> float:
        """How far the refined parts, coupled anew, move the worst of these fields.

        With ``often``, the unknown is read as ``State.function`` reads it: from factors that drop
        a tenth of the local tolerance. They take time to set up, so training does without.
        """
        coupler = self._coupler
        refined = coupler.refined
        solved = self._untruncated()
        system = refined.schwarz.system_at(solved.values)
        corrected = refined.schwarz.solve(system, {}, start=solved.traces, rtol=_ROUGH_RTOL)
        better = refined.of_traces(corrected)

        domain = coupler.outputs.domain
        errors = [0.0]
        for name in names:
            with collective_errors(coupler.comm):
                if name == UNKNOWN:
                    on_this_rank = self._difference_on_this_rank(better, often)
                else:
                    reference = coupler.on_domain(better)
                    on_this_rank = field_difference(name, domain, self.nodal, domain, reference)
            error, size = np.max(coupler.comm.allgather(tuple(on_this_rank)), axis=0)
            errors.append(float(Difference(error, size).relative))
        parts = coupler.structure.parts
        return max(errors) + max(part.solver.dofs.separation_error for part in parts)

    def _difference_on_this_rank(self, better: LocalSolutions, often: bool) -> Difference:
        """Compare the unknown with a better one, on the placements that this rank solves."""
        coupler = self._coupler
        cut_mesh = coupler.structure.cut_mesh
        error = 0.0
        size = 0.0
        for group in coupler.schwarz.groups:
            mesh = coupler.parts_domain.meshes[group.part]
            owned = slice(None) if cut_mesh is None else cut_mesh.dof[cut_mesh.part == group.part]
            all_copies = mesh.placements.searchsorted(group.members)
            for start in range(0, len(all_copies), _PLACEMENTS_AT_A_TIME):
                copies = all_copies[start : start + _PLACEMENTS_AT_A_TIME]
                difference = mesh.read(better, mesh.all_dofs(), copies)[:, owned]
                size = max(size, largest(difference))
                all_dofs = mesh.all_dofs(often)
                difference -= mesh.read(self.local_solutions, all_dofs, copies)[:, owned]
                error = max(error, largest(difference))
        return Difference(error, size)

    def _untruncated(self) -> InterfaceSolution:
        """This solution as one of the paper's system, with a value for each interface dof."""
        schwarz = self._coupler.schwarz
        if self._solver is schwarz:
            return self._solved
        values = self.local_solutions.values
        traces = join(
            (self.local_solutions.traces(group.members) for group in schwarz.groups), float
        )
        return InterfaceSolution(values, traces, self.iterations, schwarz.system_at(values).states)


class CoupledBatch(SteadyBatch):
    """The solutions at some samples, from one run of GMRES on a batch that they may not fill."""

    def __init__(
        self, coupler: Coupler, solver: TruncatedSolver, solved: InterfaceSolution, samples: Array
    ) -> None:
        self._coupler = coupler
        self._outputs = coupler.outputs_of(solver)
        self._solved = solved
        self._samples = samples
        self._amplitudes = solved.traces.reshape(solver.batch_size, solver.projection.size)

    def linear_outputs(self) -> Array:
        return self._outputs.evaluate(self._solved)[: len(self._samples)]

    def output_gradients(self, output: int) -> Array:
        return self._outputs.output_gradients(self._solved, output)[: len(self._samples)]

    def nodal(self, sample: int) -> NodalSolution:
        coupler = self._coupler
        local_solutions = coupler.of_amplitudes(self._samples[sample], self._amplitudes[sample])
        return coupler.on_domain(local_solutions)
