"""The paper's offline phase: from full-order parts to a coupled model that meets a tolerance.

The parts are trained one by one, on their data problem and their unit traces. Then they are tried
together, and trained again more tightly if the coupling amplifies their errors too much.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from ..base.errors import ConvergenceError
from ..base.parallel import Comm
from ..results.outputs import ModelOutputs
from ..schwarz.coupler import Coupler
from ..schwarz.structure.domains import domain_of
from ..schwarz.structure.structure import Structure
from ..schwarz.truncation.calibration import truncation_of
from ..schwarz.verification import worst_error
from .part_training import require_trainable, surely_trained, train_each
from .settings import Settings

_ROUNDS = 4  # of training all parts, each to a tighter tolerance
_TIGHTEST = 1e-12
_TIGHTER_FOR_FIELDS = 30  # in the first round: derivatives are less accurate than the unknown
_TIGHTER_FOR_PARTS = 10  # than the coupling: a margin for what that amplifies
# The error of a field jumps from point to point, since GMRES stops at a whole step. So the worst
# that the search finds should leave this factor to the points that it has not tried.
_MARGIN_FOR_FIELDS = 2
# Parts at a tighter tolerance than this are not trained again for that margin: round-off is near.
_LOOSE_ENOUGH_TO_RETRAIN = 1e-9


class TrainedStructure(NamedTuple):
    """A trained model, and the coupler that has been tried on it."""

    structure: Structure
    coupler: Coupler


def train_coupled(untrained: Structure, comm: Comm, settings: Settings) -> TrainedStructure:
    """Train the parts, tightening their tolerance until the coupled field meets ``tol``."""
    untrained = replace(untrained, truncation=())
    tol = settings.tol
    parts = [settings.stamped(part) for part in untrained.parts]
    to_train = [i for i, part in enumerate(parts) if part.system is not None]
    # A part of a cut mesh stays at full order if training it would not pay.
    is_optional = untrained.cut_mesh is not None
    certain = [parts[i] for i in to_train]
    if is_optional and settings.method is None:
        certain = [part for part in certain if surely_trained(part)]
    require_trainable(certain, settings, comm)

    has_fields = bool(domain_of(untrained).field_names)
    coupling_tol = tol / _TIGHTER_FOR_FIELDS if has_fields else tol
    local_tol = max(coupling_tol / _TIGHTER_FOR_PARTS, min(tol, _TIGHTEST))
    for round_number in range(_ROUNDS):
        # 1. The local problems: the data problem and the interface problems of each part.
        subdomains = [untrained.parts[i] for i in to_train]
        surrogates = train_each(subdomains, replace(settings, tol=local_tol), comm, is_optional)
        for i, surrogate in zip(to_train, surrogates, strict=True):
            parts[i] = settings.stamped(surrogate)
        to_train = [i for i in to_train if not parts[i].note]
        structure = replace(untrained, parts=tuple(parts))
        # The paper's methods stop at their own thresholds, and promise no coupled error.
        if settings.method is not None or any(part.collocated for part in parts):
            return _with_coupler(structure, comm)

        # 2. The Schwarz coupling can amplify local errors, so it is tried over the box.
        structure = replace(structure, tol=tol, coupling_tol=coupling_tol)
        _, coupler = _with_coupler(structure, comm)
        if structure.no_steady_state:
            return TrainedStructure(structure, coupler)
        error, worst_point = worst_error(coupler, untrained)
        # A model that meets tol without the margin gets one more round, if its parts can gain.
        is_narrow = has_fields and _MARGIN_FOR_FIELDS * error > tol
        can_retrain = round_number == 0 and bool(to_train) and local_tol > _LOOSE_ENOUGH_TO_RETRAIN
        if error <= tol and not (is_narrow and can_retrain):
            structure = replace(structure, truncation=truncation_of(coupler.truncated))
            return TrainedStructure(structure, coupler)

        # 3. Tighten by whole decades, so that a resumed run asks its checkpoint for the same.
        can_tighten = local_tol > _TIGHTEST and (to_train or coupler.truncated)
        if not can_tighten:
            break
        decades = math.ceil(math.log10(3 * error / tol))
        local_tol = max(local_tol / 10**decades, _TIGHTEST)
        coupling_tol = min(_TIGHTER_FOR_PARTS * local_tol, tol)
    raise ConvergenceError(
        f"training did not converge: the coupled error at {untrained.box.describe(worst_point)} is "
        f"about {error:.1e}, above tol={tol:g}; raise tol, narrow the ranges if the problem is "
        "nearly singular there, and train parts that were trained beforehand to a smaller tol"
    )


def _with_coupler(structure: Structure, comm: Comm) -> TrainedStructure:
    outputs = ModelOutputs(domain_of(structure))
    return TrainedStructure(structure, Coupler(structure, outputs, comm))
