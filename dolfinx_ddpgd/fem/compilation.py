"""Compiling forms and expressions with FFCx, around two of its weaknesses.

Ranks that compile the same form race for one cache, and a kernel with several quadrature rules
may be wrong.
"""

import fcntl
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr, Integral
from ufl.utils.sorting import canonicalize_metadata

from ..base.arrays import Array, grouped
from ..base.parallel import Comm, collective_errors
from .types import EntityMaps

_TIMEOUT = 60  # seconds for which FFCx waits for a compiler that does not take our lock


def compiled(form: ufl.Form, comm: Comm, entity_maps: EntityMaps | None) -> fem.Form:
    """Compile a form. Collective on the mesh's communicator."""
    options = {"timeout": _TIMEOUT}
    with _cache_lock(comm), collective_errors(comm):
        return fem.form(form, jit_options=options, entity_maps=entity_maps)


def compiled_summands(form: ufl.Form, comm: Comm, entity_maps: EntityMaps | None) -> list[fem.Form]:
    """Compile a form as several whose assemblies add up to its own. Collective."""
    return [compiled(summand, comm, entity_maps) for summand in _summands(form)]


def compiled_expression(expression: Expr, points: Array, comm: Comm) -> fem.Expression:
    """Compile an expression for these points of the reference cell. Collective."""
    options = {"timeout": _TIMEOUT}
    with _cache_lock(comm), collective_errors(comm):
        return fem.Expression(expression, points, comm, jit_options=options)


def integrals_by_region(form: ufl.Form) -> list[Integral]:
    """A form's integrals, with one for each region where ``dx((1, 2))`` names several."""
    integrals = []
    for integral in form.integrals():
        regions = integral.subdomain_id()
        if not isinstance(regions, tuple):
            regions = (regions,)
        for region in regions:
            integrals.append(integral.reconstruct(subdomain_id=region))
    return integrals


def _summands(form: ufl.Form) -> list[ufl.Form]:
    """Forms that add up to this one, none of which has two quadrature rules on one region.

    What a one-point rule evaluates counts as constant in the cell, and FFCx then reuses it for
    the other rules of that kernel.
    """
    integrals = integrals_by_region(form)
    rule_numbers = _rule_numbers(integrals)
    if not rule_numbers.any():
        return [form]

    integrals = _with_shared_tags(integrals)
    summands = []
    for _, members in grouped(rule_numbers):
        summands.append(ufl.Form([integrals[i] for i in members]))
    return summands


def _rule_numbers(integrals: list[Integral]) -> Array:
    """For each integral, the number of its quadrature rule among the rules of its region."""
    rules_by_region: dict[Any, list[Any]] = defaultdict(list)
    numbers = []
    for integral in integrals:
        region = (integral.integral_type(), integral.subdomain_id())
        rules = rules_by_region[region]
        rule = canonicalize_metadata(integral.metadata())
        if rule not in rules:
            rules.append(rule)
        numbers.append(rules.index(rule))
    return np.array(numbers)


def _with_shared_tags(integrals: list[Integral]) -> list[Integral]:
    """Give each integral the mesh tags of its type, which in one form only one need carry."""
    tags_by_type = {}
    for integral in integrals:
        if integral.subdomain_data() is not None:
            tags_by_type[integral.integral_type()] = integral.subdomain_data()

    tagged = []
    for integral in integrals:
        tags = tags_by_type.get(integral.integral_type())
        tagged.append(integral.reconstruct(subdomain_data=tags))
    return tagged


@contextmanager
def _cache_lock(comm: Comm) -> Iterator[None]:
    """Hold a lock on FFCx's cache, on the one rank of ``comm`` that compiles.

    Ranks with meshes on ``COMM_SELF`` share one cache, and FFCx lets those that wait for a
    form give up after a while. The lock makes them wait as long as it takes.
    """
    folder = Path(dolfinx.jit.get_options()["cache_dir"]).expanduser()
    with ExitStack() as open_files:
        if comm.rank == 0:
            with suppress(OSError):  # a read-only cache, or a file system without locks
                folder.mkdir(parents=True, exist_ok=True)
                path = folder / "ddpgd.lock"
                file = open_files.enter_context(path.open("w"))
                fcntl.flock(file, fcntl.LOCK_EX)
        yield
