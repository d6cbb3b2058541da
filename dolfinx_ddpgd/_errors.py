"""The exceptions that the package adds to Python's own."""


class ConvergenceError(RuntimeError):
    """Separation, training or GMRES missed its tolerance."""


class TooLargeError(MemoryError, ValueError):
    """The work that was asked for does not fit in this machine's memory."""


HOW_TO_INSTALL = (
    "Install DOLFINx 0.9 or later: `conda install -c conda-forge fenics-dolfinx petsc4py`, "
    "`apt install python3-dolfinx python3-dolfinx-real` (Debian 13), or, on Linux x86-64 with "
    'Python 3.12 or later, `pip install ".[binary]"` in a clone of dolfinx_ddpgd.'
)
