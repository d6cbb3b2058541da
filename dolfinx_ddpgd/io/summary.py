"""What a part or a model prints about itself."""

from ..parameters import Parameter, listed
from ..pgd.block.modes import BlockModes
from ..pgd.collocated.modes import CollocatedModes
from ..results.outputs import Catalogue
from ..structure.part import Part
from ..structure.structure import Structure

_MOST_LINES = 24


def describe_part(part: Part) -> str:
    """One line."""
    dofs, report = part.solver.dofs, part.report
    if report is None:
        state = "full order" + f" ({part.note})" * bool(part.note)
    else:
        state = (
            f"{report.method} PGD, {report.modes} modes ({report.modes_before_compression} "
            f"computed), {_megabytes(part):.1f} MB"
        )
    return (
        f'"{dofs.name}": {dofs.size} dofs, {len(dofs.interface)} on interfaces; '
        f"parameters {listed(dofs.box.names)}; {state}"
    )


def describe_model(structure: Structure, catalogue: Catalogue, complete: bool) -> str:
    """The parts, parameters, outputs, modes and size. Long lists are cut unless ``complete``."""

    def block(title: str, lines: list[str]) -> list[str]:
        shown = lines if complete or len(lines) <= _MOST_LINES else lines[: _MOST_LINES - 1]
        more = [f"... and {len(lines) - len(shown)} more"] * (len(shown) < len(lines))
        return [f"{title} ({len(lines)})", *("  " + line for line in shown + more)]

    parts = structure.parts
    trained = sum(part.report is not None for part in parts)
    head = [
        f"Model in {structure.dim}D: {len(structure.widths)} placements, "
        f"{structure.widths.sum() - len(structure.layout.fixed)} interface unknowns",
        f"{trained} parts trained"
        + f" to tol={structure.tol:g}" * bool(structure.tol)
        + f", {len(parts) - trained} at full order; {sum(map(_megabytes, parts)):.1f} MB of modes",
    ]
    # Those left at full order come first: they are what a reader must know.
    placed = sorted(zip(parts, structure.members, strict=True), key=lambda pair: not pair[0].note)
    rows = [f"{len(m)} x " * (len(m) > 1) + describe_part(part) for part, m in placed]
    return "\n".join(
        head
        + block("Parameters", [describe_range(p) for p in structure.parameters])
        + block("Outputs", catalogue.names)
        + block("Parts", rows)
    )


def describe_range(parameter: Parameter) -> str:
    """``k in [0.05, 10], log``."""
    scale = ", log" * (parameter.scale == "log")
    return f"{parameter.name} in [{parameter.low:.12g}, {parameter.high:.12g}]{scale}"


def _megabytes(part: Part) -> float:
    solver, arrays = part.solver, []
    if isinstance(solver, BlockModes):
        arrays = [solver.interface.modes, solver.data.modes]
    elif isinstance(solver, CollocatedModes):
        arrays = [solver.space, *solver.tables, *solver.active_tables]
    return sum(array.nbytes for array in arrays) / 1e6
