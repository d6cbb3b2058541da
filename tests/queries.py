"""Checks of a model's gradients and sweeps."""

import numpy as np
import pytest
from cases import some_values


def check_gradient(exact, model, output, values, names=None):
    """Against central differences of the full-order model."""
    gradient, differences = model.solve(values).gradient(output), {}
    chosen = [p for p in model.parameters if names is None or p.name in names]
    for p in chosen:
        step = 1e-4 * (abs(values[p.name]) if p.scale == "log" else p.high - p.low)
        up, down = (exact.solve(values | {p.name: values[p.name] + s}) for s in (step, -step))
        differences[p.name] = (up.outputs[output] - down.outputs[output]) / (2 * step)
    ranges = np.array([p.high - p.low for p in chosen])
    found, expected = (ranges * [d[p.name] for p in chosen] for d in (gradient, differences))
    assert np.abs(found - expected).max() < 1e-4 * np.abs(expected).max(), (output, values)


def inside(model):
    return list(some_values(model.parameters, 1))[-1]


def check_gradients(model, values, step=1e-5):
    for output in model.output_names:
        slopes = model.solve(values).gradient(output)
        scaled = {}
        for p in model.parameters:
            up, down = (
                model.solve(values | {p.name: values[p.name] * (1 + s)}).outputs[output]
                for s in (step, -step)
            )
            scaled[p.name] = (up - down) / (2 * step)
        size = (
            max(map(abs, model.solve(values).outputs.values()))
            if "support" in output
            else max(map(abs, scaled.values()))
        )
        assert {k: slopes[k] * values[k] for k in slopes} == pytest.approx(
            scaled, abs=1e-4 * size
        ), output


def check_sweeps(model, output, count=70):
    low, high = np.array([(p.low, p.high) for p in model.parameters]).T
    samples = np.random.default_rng(0).uniform(low, high, (count, len(low)))
    samples[0], samples[1] = low, high
    outputs, slopes = model.sweep(samples), model.sweep_gradient(samples, output)
    assert list(slopes) == [p.name for p in model.parameters]
    for i in (0, 1, count // 2, count - 1):
        solution = model.solve(samples[i])
        assert {k: v[i] for k, v in outputs.items()} == pytest.approx(solution.outputs, rel=1e-6)
        expected = np.array(list(solution.gradient(output).values()))
        found = [column[i] for column in slopes.values()]
        np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())
