"""What each demo must print, and the check of it."""

import re
from pathlib import Path

ERROR = r"error (\S+) against a monolithic solve"


# For each demo: a pattern in what it prints, and the range of the number in it.
DEMOS = {
    "poisson": {ERROR: (0, 1e-6), r"mu = 3: L2 error (\S+)": (9.06e-3, 9.08e-3)},
    "graetz": {ERROR: (0, 1e-6)},
    "thermal": {ERROR: (0, 1e-6), r"inlet temperature (\S+)": (3.58348, 3.58349)},
    "thermal_block": {ERROR: (0, 1e-5)},
    "le1": {ERROR: (0, 1e-6), r"= (\S+) MPa": (0.99 * 92.7, 1.01 * 92.7)},
    "package": {ERROR: (0, 1e-5)},
    "heat_sink": {ERROR: (0, 1e-5)},
    "elastic_lattice": {ERROR: (0, 1e-6), r"(\d+) iterations in": (1, 16)},
    "inverse": {r"within (\S+)% of the truth": (0, 0.5)},
    "monte_carlo": {r"median (\S+)": (4.1085, 4.1095)},
}


OFF = r"is off by (\S+)"


# What today's demos print besides. Those of the first release are held to the above alone.
TODAY = {
    "package": {OFF: (0, 1e-5), r"(\S+) W of 40 W": (39.9996, 40.0004)},
    "le1": {r"carries (\S+) MN/m": (32.4999, 32.5001)},
    "elastic_lattice": {OFF: (0, 1e-6)},
    "power_trace": {r"error (\S+) against full order": (0, 1e-3)},
    "cut_away": {r"(\S+) W cross": (39.9, 40.1)},
}


def check(name, out, released=False):
    patterns = DEMOS.get(name, {}) | ({} if released else TODAY.get(name, {}))
    for pattern, (low, high) in patterns.items():
        found = re.findall(pattern, out)
        assert found and all(low <= float(number) <= high for number in found), out
    assert Path(f"results/{name}.png").stat().st_size > 5000
