"""Monte Carlo of the thermal lattice's inlet temperature, for uncertain conductivities.

Each of the nine is log-uniform on its range. Under ``mpirun`` the ranks share the samples.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
from common import save, say
from demo_thermal import blocks, lattice

SAMPLES = 5000

if __name__ == "__main__":
    model = lattice(blocks()).train(tol=1e-6)
    samples = np.exp(np.random.default_rng(0).uniform(np.log(0.05), np.log(10), (SAMPLES, 9)))
    start = time.perf_counter()
    temperature = model.sweep(samples)["b7.inlet"]
    say(f"{SAMPLES} solves in {time.perf_counter() - start:.1f} s")
    low, median, high = np.percentile(temperature, [5, 50, 95])
    say(f"inlet temperature: mean {temperature.mean():.3f}, median {median:.3f}")
    say(f"90% of the samples lie between {low:.2f} and {high:.2f}")

    figure, ax = plt.subplots(figsize=(6, 3.4), layout="constrained")
    ax.hist(temperature, bins=60)
    ax.set(xlabel="mean temperature of the inlet", ylabel="samples")
    save(figure, "monte_carlo")
