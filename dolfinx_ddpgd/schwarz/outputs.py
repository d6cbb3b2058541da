"""The linear outputs of coupled parts, and their gradients by one adjoint solve."""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, selection
from ..base.parallel import summed
from ..pgd.protocol import View
from ..results.linear import LinearOutputs
from ..results.solutions import Functionals
from .interface.protocol import InputSeed, InterfaceSolution, InterfaceSolver


class _GroupOutputs(NamedTuple):
    """The terms that one group of placements adds to the outputs.

    Attributes:
        group_number: The group's number in its solver.
        view: The group's part, restricted to the functionals of those terms.
        sums: Adds the terms up.
        shape: ``(placements, samples, terms)``.
    """

    group_number: int
    view: View
    sums: LinearOutputs
    shape: tuple[int, int, int]


class _Seed(NamedTuple):
    """An output's derivative by the functionals of a view, for each placement of a group."""

    group_number: int
    view: View
    weights: Array


class _Partial(NamedTuple):
    """A share of an output's derivative by the own parameters of each placement of a group."""

    group_number: int
    by_parameter: Array


class CoupledOutputs:
    """Evaluates the linear outputs on a solver's ranks. Every call is collective.

    Results have a row for each sample of the solver's batch.

    Args:
        solver: Solves the interface system.
        first: For each placement, the number of its first output among the model's.
        count: The number of the model's outputs.
    """

    def __init__(self, solver: InterfaceSolver, first: Array, count: int) -> None:
        self._solver = solver
        self._count = count
        self._groups = []
        structure = solver.structure
        for number, group in enumerate(solver.groups):
            outputs = structure.parts[group.part].body.outputs
            if not len(outputs.terms):
                continue
            placements = group.members[:: solver.batch_size]  # each stands once for each sample
            turns = structure.dof_layout.value_rotation(structure.layout.rotation[placements])
            group_outputs = _GroupOutputs(
                group_number=number,
                view=solver.view(number, outputs.terms.vectors),
                sums=LinearOutputs(outputs, turns, first[placements], count),
                shape=(len(placements), solver.batch_size, len(outputs.terms)),
            )
            self._groups.append(group_outputs)

    def evaluate(self, solved: InterfaceSolution) -> Array:
        """The linear outputs. The others are left 0."""
        outputs = np.zeros((self._solver.batch_size, self._count))
        for group in self._groups:
            functionals, values = self._functionals(group, solved)
            coefficients = group.sums.terms.coefficients(values).reshape(group.shape)
            outputs += group.sums(functionals, coefficients)
        return summed(self._solver.comm, outputs)

    def output_gradients(self, solved: InterfaceSolution, output: int) -> Array:
        """The derivatives of one output by the model's parameters."""
        seeds = []
        partials = []
        for group in self._groups:
            if group.sums.weights(output).any():
                functionals, values = self._functionals(group, solved)
                derivatives = group.sums.derivatives(output, functionals, values)
                seeds.append(_Seed(group.group_number, group.view, derivatives.by_functional))
                partials.append(_Partial(group.group_number, derivatives.by_parameter))
        return self._by_model_parameter(partials + self._through_solution(solved, seeds))

    def functional_gradients(self, solved: InterfaceSolution, functional: Functionals) -> Array:
        """The derivatives of a fixed weighted sum of the placements' dofs."""
        seeds = []
        for number, group in enumerate(self._solver.groups):
            member, entry = np.nonzero(group.members[:, None] == functional.placement)
            if len(entry):
                size = self._solver.structure.parts[group.part].solver.dofs.size
                view = self._solver.view(number, selection(functional.dof[entry], size))
                weights = np.zeros((len(group.members), len(entry)))
                weights[member, np.arange(len(entry))] = functional.weight[entry]
                seeds.append(_Seed(number, view, weights))
        return self._by_model_parameter(self._through_solution(solved, seeds))

    def _functionals(self, group: _GroupOutputs, solved: InterfaceSolution) -> tuple[Array, Array]:
        """The functionals of a group's terms, and the parameter values of its placements."""
        state, traces = self._solver.local(group.group_number, solved)
        functionals = np.empty(group.shape)
        by_member = functionals.reshape(len(state.values), -1)
        group.view.bind(state).evaluate(traces, by_member)
        return functionals, state.values

    def _through_solution(self, solved: InterfaceSolution, seeds: list[_Seed]) -> list[_Partial]:
        """What the parameters do to an output J by changing the local solutions u.

        With the adjoint solution ``Sigma^T psi = dJ/dLambda``, that is
        ``(dJ/du + psi R) du/dmu``, where u is differentiated at fixed Lambda.
        """
        solver = self._solver
        input_seeds = []
        for number, view, weights in seeds:
            state, traces = solver.local(number, solved)
            response = view.bind(state)
            # A Clustered part is not affine, and is linearised where it was last evaluated.
            response.evaluate(traces, np.empty(weights.shape))
            input_seeds.append(InputSeed(number, response.apply_transpose(weights)))

        adjoint = solver.adjoint(solved, input_seeds)
        of_coupling = [_Seed(number, psi.view, psi.weights) for number, psi in enumerate(adjoint)]

        partials = []
        for number, view, weights in [*seeds, *of_coupling]:
            state, traces = solver.local(number, solved)
            partials.append(_Partial(number, view.sensitivity(state, traces, weights)))
        return partials

    def _by_model_parameter(self, partials: list[_Partial]) -> Array:
        """Add up the partials. A placement's own parameter is one of the model's, or frozen."""
        solver = self._solver
        parameter_count = len(solver.structure.parameters)
        slot_count = parameter_count + len(solver.structure.layout.frozen)
        by_slot = np.zeros((solver.batch_size, slot_count))
        for number, by_parameter in partials:
            np.add.at(by_slot.ravel(), solver.slots[number], by_parameter)
        return summed(solver.comm, by_slot[:, :parameter_count])
