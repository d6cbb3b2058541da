"""What a part or a model prints about itself."""

import math

import numpy as np

from ..base.arguments import listed
from ..reduced.basis import ReducedBasis
from ..results.outputs import OutputNames
from ..schwarz.structure.part import Part
from ..schwarz.structure.structure import Structure, Timing
from ..separated.parameters import Parameter

_MOST_LINES = 24


def describe_part(part: Part) -> str:
    """One line."""
    dofs, report = part.solver.dofs, part.report
    if report is None:
        state = "full order" + f" ({part.note})" * bool(part.note)
    else:
        method = "reduced ports" if report.method == "ports" else f"{report.method} PGD"
        state = (
            f"{method}, {report.modes} modes ({report.modes_before_compression} computed), "
            f"{_megabytes(part):.1f} MB"
        )
    return (
        f'"{dofs.name}": {dofs.size} dofs, {len(dofs.interface)} on interfaces; '
        f"parameters {listed(dofs.box.names)}; {state}"
    )


def describe_model(structure: Structure, output_names: OutputNames, complete: bool) -> str:
    """The parts, parameters, outputs, modes and size. Long lists are cut unless ``complete``."""

    def block(title: str, lines: list[str]) -> list[str]:
        shown = lines if complete or len(lines) <= _MOST_LINES else lines[: _MOST_LINES - 1]
        more = [f"... and {len(lines) - len(shown)} more"] * (len(shown) < len(lines))
        return [f"{title} ({len(lines)})", *("  " + line for line in shown + more)]

    parts = structure.parts
    head = _overlapping(structure) if structure.regions is None else _in_one_piece(structure)
    head += _gain(structure.timing) + _in_time(structure)
    fields = [f"{name}, shape {structure.shapes[name]}" for name in structure.field_names]
    frozen = list(dict.fromkeys(item for part in parts for item in part.solver.dofs.frozen))
    # Those left at full order come first: they are what a reader must know.
    placed = sorted(zip(parts, structure.members, strict=True), key=lambda pair: not pair[0].note)
    rows = [f"{len(m)} x " * (len(m) > 1) + describe_part(part) for part, m in placed]
    return "\n".join(
        head
        + block("Parameters", [describe_range(p) for p in structure.parameters])
        + block("Outputs", output_names.names)
        + (block("Fields", fields) if fields else [])
        + (
            block("Frozen as they were read, since they are no parameters", frozen)
            if frozen
            else []
        )
        + block("Parts", rows)
    )


def _overlapping(structure: Structure) -> list[str]:
    parts = structure.parts
    trained = sum(part.report is not None for part in parts)
    return [
        f"Model in {structure.dim}D: {len(structure.widths)} placements, "
        f"{structure.widths.sum() - len(structure.layout.fixed)} interface unknowns, "
        "coupled by overlapping Schwarz",
        f"{trained} parts trained"
        + f" to tol={structure.tol:g}" * bool(structure.tol)
        + f", {len(parts) - trained} at full order; {sum(map(_megabytes, parts)):.1f} MB of modes",
    ]


def _in_one_piece(structure: Structure) -> list[str]:
    (part,) = structure.parts
    assert structure.regions is not None
    count = len(np.unique(structure.regions.labels))
    regions = f"{count} regions that meet at ports" if count > 1 else "one region"
    problem = f"Model in {structure.dim}D: {part.solver.dofs.size} dofs"
    if part.report is None:
        return [f"{problem}, to be trained as {regions}", "Untrained: it is solved in one piece"]
    size = f"{_megabytes(part):.1f} MB of modes"
    if part.report.method != "ports":
        return [f"{problem} in one subdomain", f"Trained by {part.report.method} PGD; {size}"]
    return [
        f"{problem} in {regions}; substructuring with reduced ports",
        f"Trained to tol={structure.tol:g}: {part.report.modes} unknowns, {size}",
    ]


def _in_time(structure: Structure) -> list[str]:
    if not structure.has_mass:
        return []
    method = (
        "from the reduced system"
        if isinstance(structure.parts[0].solver, ReducedBasis)
        else "by rational Krylov from the full-order equations"
    )
    scales = (
        ", for time scales from {:g} to {:g}".format(*structure.time_scales)
        if structure.time_scales
        else ""
    )
    return [f"In time: {method}{scales}" + "; no steady state" * bool(structure.no_steady_state)]


def _gain(timing: Timing | None) -> list[str]:
    if timing is None:
        return []
    gain, saved = timing.monolithic / timing.online, timing.monolithic - timing.online
    how = "measured" if timing.measured else "estimated from its size"
    pays = f"pays after {math.ceil(timing.training / saved)} solves" if saved > 0 else "never pays"
    return [
        f"Expected gain: {_rounded(gain)}x, with {_rounded(1e3 * timing.online)} ms a solve "
        f"against {_rounded(1e3 * timing.monolithic)} ms for a monolithic one ({how})",
        f"Training took {_rounded(timing.training)} s, and {pays}",
    ]


def _rounded(number: float) -> str:
    """To two digits, without an exponent."""
    return np.format_float_positional(number, precision=2, fractional=False, trim="-")


def describe_range(parameter: Parameter) -> str:
    """``k in [0.05, 10], log``."""
    scale = ", log" * (parameter.scale == "log")
    bounds = f"[{parameter.low:.12g}, {parameter.high:.12g}] {parameter.unit}".strip()
    return f"{parameter.name} in {bounds}{scale}"


def _megabytes(part: Part) -> float:
    return part.solver.nbytes / 1e6
