"""The chip package of demo_package.py under a power trace of 10,000 points.

    rho c du/dt - div(k grad u) = P(t) / |die| in the die

The model is trained for times from a millisecond to ten seconds. It then follows any trace
exactly, and needs no time step.
"""

import time

import demo_package
import numpy as np
from common import save, say, through_a_file

import dolfinx_ddpgd as ddpgd

TIMES = np.linspace(0, 9.999, 10_000)
COOLER = {"layer": 3.0, "mould": 0.8, "h": 5000.0}


def power_trace(seed=0):
    """Bursts of work on an idle load, with ripple, and a pause in the middle."""
    rng = np.random.default_rng(seed)
    bursts = np.repeat(rng.choice([0, 0, 30, 75], 100), 100) * (np.abs(TIMES - 6) > 1)
    return 10 + bursts + rng.uniform(0, 5, len(TIMES))


if __name__ == "__main__":
    exact = ddpgd.decompose(**demo_package.problem((16, 16, 10), in_time=True))
    model = through_a_file(exact.train(tol=1e-3, time_scales=(1e-3, 10)), "power_trace")
    say(model)

    values, start = COOLER | {"watts": power_trace()}, time.perf_counter()
    history = model.simulate(values, TIMES)
    peak = history.outputs["hottest"]
    say(f"{len(TIMES):,} times in {time.perf_counter() - start:.2f} s")
    say(f"the die is hottest at {TIMES[peak.argmax()]:.3f} s: {peak.max():.2f} K above the coolant")
    wrong = np.abs(peak - exact.simulate(values, TIMES).outputs["hottest"]).max() / peak.max()
    say(f"error {wrong:.1e} against full order")
    save(history.plot(outputs=["hottest"]), "power_trace")
