"""Checking that what the parameters' callables set depends on nothing but their values."""

from collections.abc import Collection

import numpy as np

from ..base.arguments import listed
from ..base.arrays import Array, largest
from ..base.parallel import Comm
from ..base.petsc import MPI
from .targets import Targets

# Callables that commute, as two scalings do, still round differently in another order.
_RELATIVE_ROUND_OFF = 1e-9  # of each entry
_ABSOLUTE_ROUND_OFF = 1e-13  # of an array's largest entry, for the entries that are about zero


def order_notes(targets: Targets, arrays: Collection[Array], comm: Comm, who: str) -> list[str]:
    """A warning, if the callables set these arrays differently when they run backwards.

    The targets are borrowed. Collective.

    Raises:
        ValueError: If what they set depends on the values that they were called with before.
    """
    if not targets.callables:
        return []
    point, earlier, other_earlier = targets.box.sample(np.random.default_rng(9), 3)
    names = listed([targets.box.names[k] for k in targets.callables])

    def state_after(previous: Array, backwards: bool = False) -> list[Array]:
        """Copies of the arrays at ``point``, if the callables have just run for another."""
        targets.set(previous, backwards)
        targets.set(point, backwards)
        return [array.copy() for array in arrays]

    reference = state_after(earlier)
    if _differ(reference, state_after(other_earlier), comm):
        raise ValueError(
            f"{who}: what the callables of {names} set depends on their earlier calls, so it is no "
            "function of the parameters. If one reads what another sets, change their order in "
            "the dictionary; and let none draw random numbers or keep a running value"
        )

    if len(targets.callables) == 1:
        return []
    try:
        order_matters = _differ(reference, state_after(earlier, backwards=True), comm)
    except Exception:  # one of them needs another to run first
        order_matters = True
    if not order_matters:
        return []
    return [
        f"the order of the callables of {names} matters: one reads or overwrites what another "
        "sets. They run once each, in the order of the dictionary; check that this is meant"
    ]


def _differ(references: list[Array], others: list[Array], comm: Comm) -> bool:
    """Whether two states of the arrays differ by more than round-off on any rank. Collective."""
    alike = all(map(_is_close, references, others))
    return comm.allreduce(not alike, MPI.LOR)


def _is_close(reference: Array, other: Array) -> bool:
    size = largest(np.nan_to_num(reference))
    return np.allclose(
        reference,
        other,
        rtol=_RELATIVE_ROUND_OFF,
        atol=_ABSOLUTE_ROUND_OFF * size,
        equal_nan=True,
    )
