"""One line about a part, or about a parameter."""

from ..base.arguments import listed
from ..schwarz.structure.part import Part
from ..separated.parameters import Parameter

# The name of each value of ``Report.method``.
_METHODS = {
    "block": "block PGD",
    "nodal": "nodal PGD",
    "clustered": "clustered PGD",
    "ports": "reduced basis",
}


def describe_part(part: Part) -> str:
    """A part's name, size and parameters, and how it was trained."""
    dofs = part.solver.dofs
    return (
        f'"{dofs.name}": {dofs.size} dofs, {len(dofs.interface)} on interfaces; '
        f"parameters {listed(dofs.box.names)}; {_describe_training(part)}"
    )


def describe_range(parameter: Parameter) -> str:
    """A parameter's name, range, unit and scale, as in ``k in [0.05, 10], log``."""
    description = f"{parameter.name} in [{parameter.low:.12g}, {parameter.high:.12g}]"
    description = f"{description} {parameter.unit}".rstrip()
    return f"{description}, log" if parameter.scale == "log" else description


def _describe_training(part: Part) -> str:
    report = part.report
    if report is None:
        return f"full order ({part.note})" if part.note else "full order"
    method = _METHODS.get(report.method, report.method)
    modes = f"{report.modes} modes ({report.modes_before_compression} computed)"
    return f"{method}, {modes}, {part.solver.nbytes / 1e6:.1f} MB"
