"""The one place where the kind of a model is chosen: when it is made, loaded or unpickled."""

import copyreg
from typing import Any

from ..base.parallel import Comm
from ..base.petsc import MPI
from ..problem.one_mesh import FullOrderModel
from ..reduced.model import ReducedModel
from ..results.domain import Origin
from ..schwarz.structure.structure import Structure
from .engine import Engine
from .full_order import FullOrderEngine
from .overlapping import SchwarzEngine
from .reduced import ReducedEngine

_ENGINES: dict[type, type[Engine[Any]]] = {
    FullOrderModel: FullOrderEngine,
    ReducedModel: ReducedEngine,
    Structure: SchwarzEngine,
}


def engine_for(
    model: FullOrderModel | ReducedModel | Structure,
    comm: Comm = MPI.COMM_SELF,
    origin: Origin | None = None,
) -> Engine[Any]:
    """The engine that runs a model on these ranks. Collective."""
    return _ENGINES[type(model)](model, comm, origin)


def _pickled(engine: Engine[Any]) -> tuple[Any, ...]:
    """A pickle may travel to any process, so it holds the model alone and opens on one rank."""
    return engine_for, (engine.model,)


for _engine in _ENGINES.values():
    copyreg.pickle(_engine, _pickled)
