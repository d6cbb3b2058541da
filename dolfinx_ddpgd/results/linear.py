"""The one evaluator of linear outputs, for every method, steady and in time.

A linear output is a sum of terms ``c(mu) (l(u) + constant)``. How the functionals ``l(u)`` come
about is the method's affair. This module takes them to the outputs, and back for a gradient.
"""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, Sparse, from_entries
from ..problem.outputs import Outputs
from .meshes import PlacedMesh
from .names import OutputNames

# Up to so many entries a dense product is faster than the call of a sparse one.
_DENSE_ENTRIES = 10_000


class OutputDerivatives(NamedTuple):
    """The partial derivatives of one output, with a row for each sample of each copy.

    Attributes:
        by_functional: The derivative by the functional of each term.
        by_parameter: The derivative by the mesh's own parameters, at fixed functionals.
    """

    by_functional: Array
    by_parameter: Array


class LinearOutputs:
    """Adds up the terms of some copies of one mesh.

    Arrays over the terms have the shape ``(copies, samples, terms)``.

    Args:
        outputs: The terms of one copy.
        turns: For each copy, the matrix that turns the unknown's value into the model's axes.
        first: For each copy, the number of its first output among the model's.
        count: The number of the model's outputs.
    """

    def __init__(self, outputs: Outputs, turns: Array, first: Array, count: int) -> None:
        self.terms = outputs.terms
        self._constants = outputs.constants
        self._copies = len(first)
        self._summation = _summation(outputs, turns, first, count)
        is_small = count * self._summation.shape[1] <= _DENSE_ENTRIES
        self._fastest = self._summation.toarray() if is_small else self._summation

    @classmethod
    def of_mesh(
        cls, mesh: PlacedMesh, names: OutputNames, outputs: Outputs | None = None
    ) -> "LinearOutputs":
        """The sums over all copies of a mesh, by default of the terms of its own outputs."""
        turns = mesh.grid.dof_layout.value_rotation(mesh.rotations)
        return cls(outputs or mesh.outputs, turns, names.first[mesh.placements], len(names))

    def __call__(self, functionals: Array, coefficients: Array) -> Array:
        """What these terms add to each output of the model, shape ``(samples, outputs)``."""
        return self.linear_part(self._with_constants(functionals), coefficients)

    def linear_part(self, functionals: Array, coefficients: Array) -> Array:
        """What the terms add to each output without their constants: ``(samples, outputs)``."""
        terms = functionals * coefficients
        by_sample = terms.swapaxes(0, 1).reshape(terms.shape[1], self._summation.shape[1])
        return (self._fastest @ by_sample.T).T

    @property
    def reached(self) -> Array:
        """The numbers of the outputs to which any term adds."""
        rows, _ = self._summation.nonzero()
        return np.unique(rows)

    def weights(self, output: int) -> Array:
        """The weight of each term in one output, shape ``(copies, 1, terms)``."""
        row = self._fastest[output]
        dense_row = row if isinstance(row, np.ndarray) else row.toarray()
        return dense_row.reshape(self._copies, 1, len(self.terms))

    def derivatives(self, output: int, functionals: Array, values: Array) -> OutputDerivatives:
        """Linearise one output. ``values`` has a row for each sample of each copy."""
        weights = self.weights(output)
        rows = (len(values), len(self.terms))
        coefficients = self.terms.coefficients(values).reshape(functionals.shape)
        by_coefficient = weights * self._with_constants(functionals)
        return OutputDerivatives(
            by_functional=(weights * coefficients).reshape(rows),
            by_parameter=self.terms.coefficients.pull_back(values, by_coefficient.reshape(rows)),
        )

    def _with_constants(self, functionals: Array) -> Array:
        return functionals if self._constants is None else functionals + self._constants


def _summation(outputs: Outputs, turns: Array, first: Array, count: int) -> Sparse:
    """The ``(outputs, copies * terms)`` matrix that adds each term to its output."""
    copies = np.arange(len(first))
    term_count = len(outputs.owner)
    rows = []
    columns = []
    weights = []
    for term, owner in enumerate(outputs.owner):
        component = outputs.components[owner]
        if component < 0:  # a form, which stays in the part's own axes
            shares = {owner: np.ones(len(copies))}
        else:  # one component of a vector, which adds to all components once it is turned
            first_component = owner - component
            axes = range(turns.shape[1])
            shares = {first_component + axis: turns[:, axis, component] for axis in axes}
        for output, weight in shares.items():
            rows.append(first + output)
            columns.append(copies * term_count + term)
            weights.append(weight)
    return from_entries(rows, columns, weights, (count, len(copies) * term_count))
