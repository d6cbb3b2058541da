"""The formulas that advance the modes, on seeded random inputs."""

import numpy as np
import pytest
import scipy.integrate

from dolfinx_ddpgd.transient.loads import LoadSignal
from dolfinx_ddpgd.transient.long_runs import LongRun
from dolfinx_ddpgd.transient.steps import dense_states, modal_states, power_integrals


def test_the_integrals_of_a_step_are_those_of_quadrature(rng):
    z = -(10 ** rng.uniform(-9, 1.5, (1, 40))) * np.exp(1j * rng.uniform(-1, 1, 40))
    s, weights = np.polynomial.legendre.leggauss(80)
    s = (s[:, None] + 1) / 2
    expected = [weights / 2 @ (np.exp(z * (1 - s)) * s**j) for j in range(4)]
    np.testing.assert_allclose(power_integrals(z, 4)[0], expected, rtol=1e-11)


def random_signal(rng, step_lengths, load_count):
    """A quadratic in each step. The integrators do not read the values at the times."""
    count = len(step_lengths)
    polynomials = rng.normal(size=(count, 3, load_count))
    values = np.zeros((count + 1, load_count))
    return LoadSignal(step_lengths, polynomials, np.arange(count + 1), values)


def by_runge_kutta(rates, initial, forcing, signal):
    def slope(s, state, length, polynomial):
        y = s ** np.arange(len(polynomial)) @ polynomial
        return length * (y @ forcing - rates @ state)

    states = [initial]
    for step in zip(signal.step_lengths, signal.polynomials, strict=True):
        solution = scipy.integrate.solve_ivp(
            slope, (0, 1), states[-1], "DOP853", args=step, rtol=1e-12, atol=1e-13
        )
        states.append(solution.y[:, -1])
    return np.array(states)


@pytest.mark.parametrize("length_count", [1, 3, 14])
def test_modal_steps_solve_the_equation(rng, length_count):
    lengths = np.append(rng.random(length_count - 1), 0.0 if length_count > 1 else 0.3)
    signal = random_signal(rng, np.resize(lengths, 14), 2)
    rates = np.array([0, 1e-3, 1 + 2j, 9])
    initial = rng.normal(size=4) + 0j
    forcing = rng.normal(size=(2, 4))
    expected = by_runge_kutta(np.diag(rates), initial, forcing, signal)
    np.testing.assert_allclose(modal_states(rates, initial, forcing, signal), expected, atol=1e-10)


@pytest.mark.parametrize("load_count", [2, 5])
def test_dense_steps_solve_an_equation_without_eigenvectors(rng, load_count):
    signal = random_signal(rng, np.append(rng.random(11), 0.0), load_count)
    jordan_block = 2 * np.eye(3) + np.eye(3, k=1)
    problem = (jordan_block, rng.normal(size=3), rng.normal(size=(load_count, 3)), signal)
    np.testing.assert_allclose(dense_states(*problem), by_runge_kutta(*problem), atol=1e-10)


@pytest.mark.parametrize("steps", [49, 50])
def test_a_long_run_gives_the_outputs_of_its_recurrence(rng, steps):
    rates = 10 ** rng.uniform(-3, 3, 9) + 1j * rng.random(9)
    signal = random_signal(rng, np.ones(steps), 2)
    forcing = rng.normal(size=(2, 9))
    matrix = rng.normal(size=(9, 2))
    (integrals,) = power_integrals(-rates[None], 3)
    states = [rng.normal(size=9)]
    for polynomial in signal.polynomials:
        increment = (integrals * (polynomial @ forcing)).sum(axis=0)
        states.append(np.exp(-rates) * states[-1] + increment)
    run = LongRun(rates, states[0], forcing, signal)
    np.testing.assert_allclose(run @ matrix, np.array(states) @ matrix, atol=1e-12)
    assert "_states" not in vars(run)
