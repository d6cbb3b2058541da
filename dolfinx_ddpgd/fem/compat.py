"""What differs between DOLFINx versions, and compiling forms without a race."""

import fcntl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl.utils.sorting import canonicalize_metadata

from ..base.arrays import Array, Sparse, grouped
from ..base.parallel import collective_errors
from ..base.petsc import MPI


def cell_vertices(mesh: Any) -> Array:
    """The geometry's points of each cell."""
    geometry = mesh.geometry
    return (
        geometry.dofmaps[0]
        if isinstance(getattr(geometry, "dofmaps", None), list)
        else geometry.dofmap
    )


def input_order(mesh: Any) -> Array:
    """Each cell's place in the mesh's input. Empty for a submesh, which had no input."""
    try:
        return np.asarray(mesh.topology.original_cell_index)
    except RuntimeError:  # DOLFINx 0.9 gives an empty list instead
        return np.zeros(0, np.int64)


def partition(graph: Sparse, count: int) -> Array | None:
    """A label for each row of a symmetric graph, from DOLFINx's graph partitioner.

    None if that cannot be called as in DOLFINx 0.9 to 0.11. Later versions add weights to it.
    """
    try:
        adjacency = dolfinx.cpp.graph.AdjacencyList_int64(
            graph.indices.astype(np.int64), graph.indptr.astype(np.int32)
        )
        labels = dolfinx.graph.partitioner()(MPI.COMM_SELF, count, adjacency, False)
    except (TypeError, AttributeError):
        return None
    return np.array(labels.array)


def compiled(form: Any, comm: MPI.Intracomm, entity_maps: Any) -> Any:
    """``fem.form``. Collective on the mesh's communicator.

    Ranks with meshes on ``COMM_SELF`` share one cache, and FFCx lets those that wait for a
    form give up after ten seconds. A lock on the cache makes them wait as long as it takes.
    """
    with _cache_lock(comm.rank == 0), collective_errors(comm):
        return dolfinx.fem.form(form, jit_options={"timeout": 60}, entity_maps=entity_maps)


def compiled_expression(expression: Any, points: Array, comm: MPI.Intracomm) -> Any:
    """The same for ``fem.Expression``, at these reference points."""
    with _cache_lock(comm.rank == 0), collective_errors(comm):
        return dolfinx.fem.Expression(expression, points, comm, jit_options={"timeout": 60})


def by_region(form: Any) -> list[Any]:
    """A form's integrals, with one for each region where ``dx((1, 2))`` names several."""
    integrals = []
    for integral in form.integrals():
        regions = integral.subdomain_id()
        for region in regions if isinstance(regions, tuple) else (regions,):
            integrals.append(integral.reconstruct(subdomain_id=region))
    return integrals


def summands(form: Any) -> list[Any]:
    """Forms that add up to this one, and that FFCx compiles correctly.

    What a one-point rule evaluates counts as constant in the cell, and FFCx then reuses it for
    the other rules of that kernel. So no summand has two rules on one region.
    """
    integrals, turns = by_region(form), []
    rules: dict[tuple[str, Any], dict[Any, int]] = {}
    for integral in integrals:
        known = rules.setdefault((integral.integral_type(), integral.subdomain_id()), {})
        turns.append(known.setdefault(canonicalize_metadata(integral.metadata()), len(known)))
    if not any(turns):
        return [form]
    # The integrals of a type share their tags, which not each of them need carry.
    tagged = [i for i in integrals if i.subdomain_data() is not None]
    tags = {i.integral_type(): i.subdomain_data() for i in tagged}
    integrals = [i.reconstruct(subdomain_data=tags.get(i.integral_type())) for i in integrals]
    return [ufl.Form([integrals[i] for i in members]) for _, members in grouped(np.array(turns))]


@contextmanager
def _cache_lock(wanted: bool) -> Iterator[None]:
    folder = Path(dolfinx.jit.get_options()["cache_dir"]).expanduser()
    file = None
    with suppress(OSError):  # a read-only cache, or a file system without locks
        if wanted:
            folder.mkdir(parents=True, exist_ok=True)
            file = (folder / "ddpgd.lock").open("w")
            fcntl.flock(file, fcntl.LOCK_EX)
    try:
        yield
    finally:
        if file is not None:
            file.close()
