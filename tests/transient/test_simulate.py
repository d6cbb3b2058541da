"""Problems in time, against exact solutions and against DOLFINx's matrices, stepped or solved."""

import functools
import pickle
import warnings

from mpi4py import MPI

import demo_thermal_block
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.optimize
import scipy.signal
import ufl
from cases import arguments, right, unit_mesh
from common import boundary
from dolfinx import fem
from processes import on_ranks
from time_cases import (
    SCALES,
    SemiDiscrete,
    check_plate,
    plate,
    trained_plate,
    worst,
)
from ufl import dx, grad, inner

import dolfinx_ddpgd as ddpgd
from dolfinx_ddpgd import Parameter


@pytest.mark.parametrize("wind", [0.0, 6.0])
@pytest.mark.parametrize("cut", [{}, {"parts": 4, "overlap": 0}, {"parts": 2}])
def test_steps_ramps_and_pulses(cut, wind):
    exact = ddpgd.decompose(**plate(wind=wind), **cut)
    check_plate(exact, 2e-8, wind)
    exact.train(tol=1e-5, time_scales=SCALES).save("model.h5")
    model = ddpgd.load("model.h5")
    check_plate(model, 1e-5, wind)
    measured = model.validate(exact, samples=2).max_error
    assert 0 < measured < 1e-5


@on_ranks(2)
def test_in_parallel():
    exact = ddpgd.decompose(**plate(wind=2.0), parts=2, overlap=0)
    check_plate(exact, 2e-8, 2.0)
    check_plate(exact.train(tol=1e-5, time_scales=SCALES), 1e-5, 2.0)
    with pytest.raises(ValueError, match="rank 1 has other times"):
        exact.simulate([1, 1, 1, 1], [0, 1 + MPI.COMM_WORLD.rank])


def test_the_outputs_of_a_long_run_with_equal_steps():
    times, rng = np.linspace(0, 5, 471), np.random.default_rng(0)
    values = {"k": 0.4, "capacity": 2.0, "power": 10 * rng.random(471), "wall": rng.random(471)}
    model = ddpgd.decompose(**plate(n=4)).train(tol=1e-8, time_scales=SCALES)
    reference = SemiDiscrete(plate(MPI.COMM_SELF, n=4), values | {"power": 1.0, "wall": 1.0})
    expected = reference.run(values, times, 0.3)
    outputs = model.simulate(values, times, initial=0.3).outputs
    np.testing.assert_allclose(outputs["stored"], expected @ reference.M.sum(axis=0), atol=1e-7)
    np.testing.assert_allclose(outputs["top"], expected.max(axis=1), atol=1e-7)


def test_a_slab_with_robin_cooling():
    """The series solution. The mesh's own error is below 1e-7."""
    V, u, v, _ = arguments(unit_mesh("interval", 60), ("Lagrange", 3))
    biot = fem.Constant(V.mesh, 1.0)
    model = ddpgd.decompose(
        inner(grad(u), grad(v)) * dx + biot * u * v * boundary(V.mesh, right),
        mass=u * v * dx,
        parameters={Parameter("Bi", 0.1, 50, scale="log"): biot},
        outputs={"centre": 0.0, "surface": 1.0},
    ).train(tol=1e-6, time_scales=(0.01, 20))
    times = np.append(0, np.geomspace(0.01, 20, 9))
    for Bi in (0.1, 3.0, 50.0):
        z = np.array(
            [
                scipy.optimize.brentq(
                    lambda z, Bi=Bi: z * np.sin(z) - Bi * np.cos(z), n * np.pi, (n + 0.5) * np.pi
                )
                for n in range(30)
            ]
        )
        terms = 4 * np.sin(z) / (2 * z + np.sin(2 * z)) * np.exp(-(z**2) * times[1:, None])
        outputs = model.simulate({"Bi": Bi}, times, initial=1.0).outputs
        np.testing.assert_allclose(outputs["centre"], [1, *terms.sum(axis=1)], atol=1e-6)
        np.testing.assert_allclose(outputs["surface"], [1, *(terms @ np.cos(z))], atol=1e-6)


def test_against_time_stepping_with_a_small_step():
    """DOLFINx's usual backward Euler loop, with Richardson's extrapolation, across a jump."""
    problem, values = plate(), {"k": 0.5, "capacity": 2.0, "power": 8.0, "wall": 0.0}
    reference = SemiDiscrete(problem, values)
    free, M = reference.free, reference.M

    def stepped(count):
        step, u = 0.1 / count, np.zeros(len(M))
        factors = scipy.linalg.lu_factor((M + step * reference.A)[np.ix_(free, free)])
        for power in (8.0, 1.0):
            load = reference.data(values | {"power": power})[0]
            for _ in range(count):
                u[free] = scipy.linalg.lu_solve(factors, (M @ u)[free] + step * load)
        return u

    expected = 2 * stepped(4000) - stepped(2000)
    history = trained_plate().simulate(values | {"power": [8, 8, 1, 1]}, [0, 0.1, 0.1, 0.2])
    assert (
        np.abs(history[-1].function(reference.V).x.array - expected).max() < 1e-6 * expected.max()
    )


def test_the_heat_balances():
    times = np.linspace(0, 4, 401)
    power, wall = 5 - times, 0.3 + 0.1 * times
    values = {"k": 0.5, "capacity": 2.0, "power": power, "wall": wall}
    outputs = trained_plate().simulate(values, times, initial="steady").outputs
    net = 0.25 * power + outputs["wall"] - outputs["lost"]
    gained = outputs["stored"][-1] - outputs["stored"][50]
    assert scipy.integrate.simpson(net[50:], x=times[50:]) == pytest.approx(gained, abs=1e-6)
    steady = trained_plate().solve(values | {"power": 5.0, "wall": 0.3}).outputs
    assert (outputs["top"][0], outputs["lost"][0]) == pytest.approx((steady["top"], steady["lost"]))


def test_the_reaction_has_the_mass_term():
    values = {"k": 0.5, "capacity": 2.0, "power": 3.0, "wall": 0.0}
    reference = SemiDiscrete(plate(), values)
    times = np.array([0, 0.1 - 1e-5, 0.1, 0.1 + 1e-5])
    u = reference.run(values | {"wall": 5 * times}, times, 0.0)
    load = fem.assemble_vector(reference.load).array
    expected = (reference.M @ (u[3] - u[1]) / 2e-5 + reference.A @ u[2] - load)[
        ~reference.free
    ].sum()
    history = trained_plate().simulate(values | {"wall": [0, 0.5]}, [0, 0.1])
    found = history.outputs["wall"][1], history[1].outputs["wall"]
    assert found == pytest.approx((expected, expected), rel=1e-5)


def test_the_first_reaction_is_that_just_after_the_start():
    values, model = {"k": 0.5, "capacity": 2.0, "power": 3.0}, trained_plate()
    started = model.simulate(values | {"wall": 1}, [0, 0.1]).outputs["wall"]
    jumped = model.simulate(values | {"wall": [0, 1, 1]}, [0, 0, 0.1]).outputs["wall"]
    np.testing.assert_allclose(started, jumped[1:], rtol=1e-9)


@functools.cache
def block_in_time():
    """Four materials in five regions, whose model in time has hundreds of unknowns."""
    problem = demo_thermal_block.problem(24, 2) | {"parts": 5, "overlap": 0}
    v, u = problem["a"].arguments()
    power = fem.Constant(v.ufl_function_space().mesh, 1.0)
    problem["L"] = power * v * dx
    problem["mass"] = u * v * dx
    problem["parameters"][Parameter("power", 0, 10)] = power
    return problem, ddpgd.decompose(**problem).train(tol=1e-4, time_scales=(0.01, 1))


@pytest.mark.parametrize(("initial", "load"), [(0.0, 1), (0.7, 0), (0.7, 1), ("steady", 1)])
def test_a_run_of_a_large_reduced_system(initial, load):
    """Against the eigenvectors of DOLFINx's matrices. The load drops in the middle of the run."""
    problem, model = block_in_time()
    conductivities = 10 ** np.random.default_rng(0).uniform(-1, 1, 4)
    values = {f"k{i}": k for i, k in enumerate(conductivities)}
    times = np.array([0, 0.01, 0.05, 0.3, 0.3, 0.31, 0.4, 1])
    power = load * np.array([8, 8, 8, 8, 1, 1, 1, 1.0])

    reference = SemiDiscrete(problem, values | {"power": 1.0})
    free = reference.free
    unit_load = reference.data(values | {"power": 1.0})[0]
    stiffness = reference.A[np.ix_(free, free)]
    rates, modes = scipy.linalg.eigh(stiffness, reference.M[np.ix_(free, free)])
    unit_steady = modes.T @ unit_load / rates
    expected = np.zeros((len(times), len(free)))
    if initial == "steady":
        expected[0, free] = modes @ (power[0] * unit_steady)
    else:
        expected[0] = initial
    amplitudes = modes.T @ (reference.M[free] @ expected[0])
    for i, step in enumerate(np.diff(times), start=1):
        steady = power[i] * unit_steady
        amplitudes = steady + np.exp(-rates * step) * (amplitudes - steady)
        expected[i, free] = modes @ amplitudes

    history = model.simulate(values | {"power": power}, times, initial=initial)
    assert worst(history, reference, expected) < 1e-4


@pytest.mark.parametrize(
    "law", [lambda p: p**2, lambda p: ufl.sin(2 * p), lambda p: ufl.conditional(p > 3.7, 9.0, 0.0)]
)
def test_loads_that_are_not_affine_need_no_fine_times(law):
    model = ddpgd.decompose(**plate(law=law, n=4)).train(tol=1e-6, time_scales=(1e-4, 10))
    values = {"k": 0.5, "capacity": 2.0, "wall": 0.0}
    coarse = model.simulate(values | {"power": [0, 10, 2]}, [0, 1, 1.5])
    reference = SemiDiscrete(plate(law=law, n=4), values | {"power": 0})
    # The reference's pieces end just before and after the threshold.
    times = np.array([0, 0.37 - 1e-9, 0.37 + 1e-9, 1, 1.39375 - 1e-9, 1.39375 + 1e-9, 1.5])
    inputs = values | {"power": np.interp(times, [0, 1, 1.5], [0, 10, 2])}
    rough, fine = (reference.run(inputs, times, 0.0, pieces)[[0, 3, 6]] for pieces in (200, 400))
    assert worst(coarse, reference, (4 * fine - rough) / 3) < 1e-6
    with pytest.raises(ValueError, match="not affine in the inputs"):
        model.state_space({"k": 0.5, "capacity": 2.0})


@pytest.mark.parametrize("trained", [True, False])
def test_a_controller_steps_the_model(trained):
    model = trained_plate() if trained else ddpgd.decompose(**plate())
    state, expected = 0.2, 0.2
    for step in range(8):
        values = {
            "k": 0.2 if step < 5 else 1.5,
            "capacity": 2.0 if step < 7 else 0.6,
            "power": 9.0 * (step % 2),
            "wall": 0.1 * step,
        }
        reference, times = SemiDiscrete(plate(), values), [0.1 * step, 0.1 * step + 0.1]
        history = model.simulate(values, times, initial=state)
        states = reference.run(values, times, expected)
        assert worst(history, reference, states) < (1e-6 if trained else 1e-7)
        state, expected = history[-1], states[-1]
    resting = model.solve(values)
    kept = model.simulate(values, [0, 1], initial=resting).outputs["top"]
    assert kept == pytest.approx([resting.outputs["top"]] * 2, rel=1e-7)
    copy = pickle.loads(pickle.dumps(history))
    assert copy[-1].outputs == pytest.approx(state.outputs)


@pytest.mark.parametrize("cut", [{}, {"parts": 2}])
def test_an_insulated_body_keeps_its_heat(cut):
    problem = plate()
    u, v = problem["a"].arguments()[::-1]
    k, _, _, _ = problem["parameters"].values()
    problem["parameters"].popitem()
    problem |= {
        "a": k * inner(grad(u), grad(v)) * dx,
        "bcs": [],
        "outputs": {"stored": problem["outputs"]["stored"]},
    }
    model = ddpgd.decompose(**problem, **cut).train(tol=1e-6, time_scales=SCALES)
    stored = model.simulate({"k": 1, "capacity": 3, "power": 5}, [0, 1, 10], initial=2.0).outputs[
        "stored"
    ]
    assert stored == pytest.approx([4, 5.25, 16.5], rel=1e-6)
    for call in (
        lambda: model.solve([1, 1, 1]),
        lambda: model.simulate([1, 1, 1], [0, 1], initial="steady"),
    ):
        with pytest.raises(ValueError, match="no steady state"):
            call()


def test_mistakes():
    model, values = trained_plate(), {"k": 0.5, "capacity": 2.0, "power": 1.0, "wall": 0.3}
    for changes, times, initial, message in [
        ({}, [0, 2, 1], 0, "times go backwards, from 2 to 1"),
        ({}, [0, np.nan], 0, "finite"),
        ({"power": [1, 2]}, [0, 1, 2], 0, r'"power" has shape \(2,\), but there are 3 times'),
        ({"power": [1, 20]}, [0, 1], 0, "outside its range"),
        ({"k": [1, 2]}, [0, 1], 0, '"k" changes the operator'),
        ({"capacity": [1, 1]}, [0, 1], 0, '"capacity" changes the operator or the mass'),
        ({}, [0, 1], "cold", "initial must be"),
        ({}, [0, 1], ddpgd.decompose(**plate()).solve(values), "another model"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.simulate(values | changes, times, initial=initial)
    for times in ([0, 0.001], [0, 50]):
        with pytest.warns(UserWarning, match="trained for time scales from 0.01 to 10"):
            model.simulate(values, times)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert model.simulate(values, [3.0], initial=2.0).outputs["top"] == [2.0]

    problem = plate(n=2)
    with pytest.raises(ValueError, match="mass is not positive"):
        ddpgd.decompose(**problem | {"mass": -problem["mass"]})
    with pytest.raises(ValueError, match="time_scales must be"):
        ddpgd.decompose(**problem).train(time_scales=(1, 0.1))
    with pytest.raises(ValueError, match="time_scales= to train"):
        ddpgd.decompose(**problem).train().simulate(values, [0, 1])
    steady = ddpgd.decompose(**problem | {"mass": None})
    with pytest.raises(ValueError, match="has no mass"):
        steady.simulate(values, [0, 1])
    with pytest.raises(ValueError, match="needs a problem in time"):
        steady.train(time_scales=SCALES)
    problem = plate()
    with pytest.raises(ValueError, match="unstable"):
        ddpgd.decompose(**problem | {"a": problem["a"] - 9 * problem["mass"]}).simulate(
            values, [0, 1]
        )
