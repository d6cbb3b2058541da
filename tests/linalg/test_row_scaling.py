"""The row scalings, on diagonals small enough to work out by hand."""

import numpy as np
from numpy.testing import assert_allclose

from dolfinx_ddpgd.linalg import scaling


def test_a_zero_on_the_diagonal_counts_as_the_stiffest_row():
    assert_allclose(scaling.row_scales(np.array([2e-9, 0.0, -4e-9])), [2e-9, 4e-9, 4e-9])
    assert_allclose(scaling.row_scales(np.zeros(2)), [1, 1])


def test_weights_do_not_depend_on_the_units():
    diagonal = np.array([2.0, -6.0, 2e9])
    for unit in (1e-20, 1.0, 1e20):
        assert_allclose(scaling.energy_weights(unit * diagonal), [1, 3, 1e9])
        assert_allclose(scaling.penalty_weights(unit * diagonal), [1, 1, 1e3])


def test_a_matrix_may_have_no_rows():
    for function in (scaling.row_scales, scaling.energy_weights, scaling.penalty_weights):
        assert function(np.zeros(0)).shape == (0,)


def test_relative_diagonals_give_the_stiffening_of_each_row():
    diagonals = np.array([[1.0, 0.0, 0.0, 1.0], [0.0, 5.0, 0.0, 2.0]])
    relative = scaling.relative_diagonals(diagonals, np.array([2.0, 1.0]))
    assert_allclose(np.array([6.0, 1.0]) @ relative, [3, 1, 2])
