"""Compiling and assembling forms on several ranks."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import arguments, left
from common import dirichlet
from dolfinx import mesh
from models import chain, rod
from processes import on_ranks, python
from ufl import dx, grad, inner

import dolfinx_ddpgd as ddpgd


@pytest.mark.slow
@pytest.mark.ranks
def test_a_cold_cache_with_a_slow_compiler(tmp_path):
    """DOLFINx lets a rank wait ten seconds for another's form; this compiler takes longer."""
    slow = tmp_path / "slow-cc"
    slow.write_text('#!/bin/sh\nmkdir "$0.used" 2>/dev/null && sleep 12\nexec cc "$@"\n')
    slow.chmod(0o755)
    code = "import models; print(models.chain(models.rod()).solve([1, 2, 3]).outputs['r1.middle'])"
    out = python("-c", code, ranks=2, env={"XDG_CACHE_HOME": tmp_path / "cache", "CC": slow})
    assert Path(f"{slow}.used").exists()
    assert out.count(f"{chain(rod()).solve([1, 2, 3]).outputs['r1.middle']:.12f}"[:8]) == 2


@on_ranks(2)
def test_a_form_that_only_one_rank_cannot_assemble():
    """One rank alone owns a tagged facet between the ranks, and has no cell on its far side."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 6, 6, ghost_mode=mesh.GhostMode.none)
    V, u, v, _ = arguments(msh)
    msh.topology.create_connectivity(1, 2)
    between = np.asarray(msh.topology.interprocess_facets())
    middles = mesh.compute_midpoints(msh, 1, between)
    one = between[np.isclose(middles, msh.comm.bcast(middles[0])).all(axis=1)]
    line = ufl.Measure("dS", msh, subdomain_data=mesh.meshtags(msh, 1, one, 1))(1)
    with pytest.raises((RuntimeError, ValueError), match="ghost"):
        ddpgd.decompose(
            inner(grad(u), grad(v)) * dx, ufl.avg(v) * line, bcs=[dirichlet(V, 0, left)]
        )
