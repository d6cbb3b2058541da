"""Builds the API reference with pdoc. Any warning is an error."""

import os
import warnings
from pathlib import Path

from mpi4py import MPI  # noqa: F401, for it must come before DOLFINx

import pdoc

if __name__ == "__main__":
    os.environ["PDOC_ALLOW_EXEC"] = "1"  # h5py asks a subprocess for the processor's name
    warnings.simplefilter("error", UserWarning)
    pdoc.render.configure(docformat="google", show_source=False)
    pdoc.pdoc("dolfinx_ddpgd", output_directory=Path("results/reference"))
    print("wrote results/reference/index.html")
