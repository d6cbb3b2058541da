"""Conditions that hold at one value of a parameter alone, such as ``eq(material, 2)``.

No sample lands on that value, so neither a separation nor training can see what happens there.
"""

from typing import Any

import numpy as np
from ufl import classes as c
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from ..base.arguments import listed
from .expansion import ScalarFactor, is_arithmetic
from .separation import Separator

_STEP, _JUMP = 1e-7, 1e-3  # of a range; and of the branch's size, what it may change by on that


def equality_notes(forms: list[Any], separator: Separator) -> list[str]:
    """Warnings for comparisons that may hide a jump. The targets are borrowed.

    Raises:
        ValueError: For one that does. A guard of a removable singularity does not.
    """
    doubtful: set[int] = set()
    for form in forms:
        for integral in form.integrals():
            for node in unique_post_traversal(integral.integrand()):
                if not isinstance(node, c.Conditional):
                    continue
                for test in unique_post_traversal(node.ufl_operands[0]):
                    if not isinstance(test, c.EQ | c.NE):
                        continue
                    read = separator.reaching(list(traverse_unique_terminals(test)))
                    if read and not _is_continuous(node, test, separator):
                        doubtful.update(read)
    names = listed([separator.targets.box.names[k] for k in sorted(doubtful)])
    note = (
        f"eq or ne compares what parameter {names} changes, but a parameter is continuous, and "
        "what holds at one value alone is not seen; unless this only guards a limit, use lt and gt"
    )
    return [note] if doubtful else []


def _is_continuous(choice: Any, test: Any, separator: Separator) -> bool:
    """Whether a choice between numbers is known to be so where a parameter equals a number."""
    targets, box = separator.targets, separator.targets.box
    constant, number = sorted(test.ufl_operands, key=lambda side: side not in targets.constants)
    if constant not in targets.constants or not isinstance(number, c.RealValue | c.Zero):
        return False
    k, value = targets.constants[constant], float(number)
    if not box.low[k] <= value <= box.high[k]:
        return True
    if not all(map(is_arithmetic, unique_post_traversal(choice))):  # a branch varies in space
        return False
    step, point = _STEP * (box.high[k] - box.low[k]), box.centre[0]
    beside = value + step if value + step <= box.high[k] else value - step
    targets.set(point)
    formula = ScalarFactor(choice, (constant,)).formula()
    found = formula(np.array([value, beside, box.low[k], box.high[k]]))
    if abs(found[0] - found[1]) > _JUMP * np.abs(found).max():
        name = box.names[k]
        raise ValueError(
            f'{separator.who}: a form jumps where parameter "{name}" equals {value:g} exactly, but '
            f"a parameter is continuous; to choose among materials, test for an interval, as in "
            f"abs({name} - {value:g}) < 0.5"
        )
    return True
