"""What a model prints about itself."""

import math
from typing import Any

import numpy as np

from ..io.summary import describe_part, describe_range
from ..problem.regions import Regions
from ..problem.report import Timing
from .engine import Engine, PartInUse

_MOST_LINES = 24  # of one list, in a summary that is cut short


def describe_model(engine: Engine[Any], complete: bool) -> str:
    """The method, gain, parameters, outputs and parts. Long lists are cut unless ``complete``."""
    domain = engine.domain
    parts = engine.parts()
    lines = engine.headline() + _gain(engine.timing) + _in_time(engine)

    ranges = [describe_range(parameter) for parameter in domain.box.parameters]
    lines += _listing("Parameters", ranges, complete)
    lines += _listing("Outputs", engine.outputs.names.names, complete)
    fields = [f"{name}, shape {domain.shapes[name]}" for name in domain.field_names]
    if fields:
        lines += _listing("Fields", fields, complete)
    frozen = list(dict.fromkeys(item for part, _ in parts for item in part.solver.dofs.frozen))
    if frozen:
        title = "Frozen as they were read, since they are no parameters"
        lines += _listing(title, frozen, complete)

    # Parts that were left at full order come first: they are what a reader must know.
    parts.sort(key=lambda in_use: not in_use.part.note)
    lines += _listing("Parts", [_describe_use(in_use) for in_use in parts], complete)
    return "\n".join(lines)


def describe_regions(regions: Regions) -> str:
    """``one region``, or ``16 regions that meet at ports``."""
    if regions.count == 1:
        return "one region"
    return f"{regions.count} regions that meet at ports"


def _describe_use(in_use: PartInUse) -> str:
    description = describe_part(in_use.part)
    return description if in_use.placements == 1 else f"{in_use.placements} x {description}"


def _listing(title: str, items: list[str], complete: bool) -> list[str]:
    shown = items
    if not complete and len(items) > _MOST_LINES:
        shown = items[: _MOST_LINES - 1]
        shown.append(f"... and {len(items) - len(shown)} more")
    return [f"{title} ({len(items)})", *(f"  {item}" for item in shown)]


def _in_time(engine: Engine[Any]) -> list[str]:
    if not engine.has_mass:
        return []
    line = f"In time: {engine.method_in_time}"
    if engine.time_scales:
        shortest, longest = engine.time_scales
        line += f", for time scales from {shortest:g} to {longest:g}"
    if engine.no_steady_state:
        line += "; no steady state"
    return [line]


def _gain(timing: Timing | None) -> list[str]:
    if timing is None:
        return []
    gain = timing.monolithic / timing.online
    saved = timing.monolithic - timing.online
    how = "measured" if timing.measured else "estimated from its size"
    pays = f"pays after {math.ceil(timing.training / saved)} solves" if saved > 0 else "never pays"
    return [
        f"Expected gain: {_rounded(gain)}x, with {_rounded(1e3 * timing.online)} ms a solve "
        f"against {_rounded(1e3 * timing.monolithic)} ms for a monolithic one ({how})",
        f"Training took {_rounded(timing.training)} s, and {pays}",
    ]


def _rounded(number: float) -> str:
    """A number to two digits, without an exponent."""
    return np.format_float_positional(number, precision=2, fractional=False, trim="-")
