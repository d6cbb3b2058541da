"""Recover the thermal lattice's nine conductivities from noisy sensor readings.

Each block carries four thermometers in its core. The misfit's gradient comes from
``Solution.gradient``, one adjoint solve an output, and ``scipy.optimize`` does the rest.
"""

import matplotlib.pyplot as plt
import numpy as np
from common import save, say
from demo_thermal import PAPER, block, lattice
from scipy.optimize import least_squares

SENSORS = {"w": (0.05, 0.5), "e": (0.95, 0.5), "s": (0.5, 0.05), "n": (0.5, 0.95)}
NOISE = 1e-4  # of a thermometer; the temperatures range from 0 to 3.6


def recover(model, readings):
    """The conductivities that fit the readings best, searched in their logarithm."""
    names = [p.name for p in model.parameters]

    def misfit(logarithms):
        outputs = model.solve(np.exp(logarithms)).outputs
        return np.array([outputs[sensor] - reading for sensor, reading in readings.items()]) / NOISE

    def jacobian(logarithms):
        solution = model.solve(np.exp(logarithms))
        rows = [list(solution.gradient(sensor).values()) for sensor in readings]
        return np.array(rows) * np.exp(logarithms) / NOISE

    fit = least_squares(misfit, np.zeros(len(names)), jacobian, bounds=np.log([0.05, 10]))
    return dict(zip(names, np.exp(fit.x), strict=True)), fit.nfev


if __name__ == "__main__":
    exact = lattice({name: block(name, sensors=SENSORS) for name in ("cross", "inlet")})
    model = exact.train(tol=1e-6)

    # The measurements come from the full-order model, not from the surrogate that fits them.
    rng = np.random.default_rng(0)
    readings = {name: u + NOISE * rng.normal() for name, u in exact.solve(PAPER).outputs.items()}
    found, solves = recover(model, readings)

    worst = max(abs(found[name] / PAPER[name] - 1) for name in PAPER)
    say(f"after {solves} steps, every conductivity is within {100 * worst:.2f}% of the truth")
    figure, ax = plt.subplots(figsize=(6, 3.4), layout="constrained")
    ax.bar(list(PAPER), list(PAPER.values()), color="lightgrey", label="true")
    ax.plot(list(found), list(found.values()), "o", label="recovered")
    ax.set(yscale="log", ylabel="conductivity", ylim=(0.05, 10))
    ax.legend()
    save(figure, "inverse")
