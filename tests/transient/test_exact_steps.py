"""The formulas that advance the modes, on seeded random inputs."""

import numpy as np
import pytest

from dolfinx_ddpgd.transient.evolution import _integrals
from dolfinx_ddpgd.transient.long_runs import LongRun


def test_the_integrals_of_a_step_are_those_of_quadrature(rng):
    z = -(10 ** rng.uniform(-9, 1.5, (1, 40))) * np.exp(1j * rng.uniform(-1, 1, 40))
    s, weights = np.polynomial.legendre.leggauss(80)
    s = (s[:, None] + 1) / 2
    expected = [weights / 2 @ (np.exp(z * (1 - s)) * s**j) for j in range(4)]
    np.testing.assert_allclose(_integrals(z, 4)[0], expected, rtol=1e-11)


@pytest.mark.parametrize("steps", [49, 50])
def test_a_long_run_gives_the_outputs_of_its_recurrence(rng, steps):
    decay = np.exp(-(10 ** rng.uniform(-3, 3, 9)) + 1j * rng.random(9))
    inputs, gains, matrix = (rng.normal(size=shape) for shape in [(steps, 3), (3, 9), (9, 2)])
    states = [rng.normal(size=9)]
    for given in inputs:
        states.append(decay * states[-1] + given @ gains)
    run = LongRun(states[0], decay, inputs, gains, lambda: pytest.fail("it needs no states"))
    np.testing.assert_allclose(run @ matrix, np.array(states) @ matrix, atol=1e-12)
