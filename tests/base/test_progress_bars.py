"""Progress shows on a terminal, on one rank, and only if it is wanted."""

import os
import pty
import termios
import time

from mpi4py import MPI

import numpy as np
import pytest
from models import chain, rod
from processes import finish, start, start_call


def sweep_for_a_while():
    model = chain(rod())
    for count in 2 ** np.arange(8, 20):
        begun = time.monotonic()
        model.sweep(np.ones((count, 3)))
        if MPI.COMM_WORLD.bcast(time.monotonic() - begun > 1.5):
            break


@pytest.mark.parametrize("ranks", [None, pytest.param(2, marks=pytest.mark.ranks)])
def test_progress_shows_on_a_terminal(ranks):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    assert finish(start_call(sweep_for_a_while, ranks=ranks, stderr=theirs)).returncode == 0
    os.set_blocking(ours, False)
    assert b"sweep:" in os.read(ours, 4000)
    os.close(ours), os.close(theirs)


@pytest.mark.ranks
def test_progress_is_on_one_rank_and_only_if_wanted():
    code = "import models; part = models.rod(); part.train(); part.train(progress=True)"
    done = finish(start("-c", code, ranks=2))
    assert done.stderr.count("training rod: 0 modes") == 1
