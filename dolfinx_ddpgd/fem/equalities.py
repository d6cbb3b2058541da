"""Conditions that hold at one value of a parameter alone, such as ``eq(material, 2)``.

No sample lands on that value, so neither a separation nor training can see what happens there.
"""

from collections.abc import Iterator

import numpy as np
import ufl
from ufl import classes as c
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from ..base.arguments import listed
from .factors import ScalarFactor, is_arithmetic
from .separation import Separator
from .targets import Targets

_STEP = 1e-7  # of a parameter's range: how far beside the value the choice is evaluated again
_JUMP = 1e-3  # of the choice's size: more than a continuous function changes on that step


def equality_notes(forms: list[ufl.Form], separator: Separator) -> list[str]:
    """A warning, if comparisons may hide a jump. The targets are borrowed. Collective.

    Raises:
        ValueError: For a comparison that does. A guard of a removable singularity does not.
    """
    targets = separator.targets
    doubtful: set[int] = set()
    for form in forms:
        for choice, test in _equality_tests(form):
            compared = separator.parameters_changing(traverse_unique_terminals(test))
            if compared and not _is_known_continuous(choice, test, targets, separator.who):
                doubtful.update(compared)
    if not doubtful:
        return []

    names = listed([targets.box.names[k] for k in sorted(doubtful)])
    return [
        f"eq or ne compares what parameter {names} changes, but a parameter is continuous, and "
        "what holds at one value alone is not seen; unless this only guards a limit, use lt and gt"
    ]


def _equality_tests(form: ufl.Form) -> Iterator[tuple[c.Conditional, c.Condition]]:
    """Each ``conditional`` of a form, with each ``eq`` or ``ne`` in its condition."""
    for integral in form.integrals():
        for node in unique_post_traversal(integral.integrand()):
            if not isinstance(node, c.Conditional):
                continue
            condition, _, _ = node.ufl_operands
            for test in unique_post_traversal(condition):
                if isinstance(test, c.EQ | c.NE):
                    yield node, test


def _is_known_continuous(
    choice: c.Conditional,
    test: c.Condition,
    targets: Targets,
    who: str,
) -> bool:
    """Whether a choice can be shown to be continuous where its test finds equality.

    This takes a test of a parameter against a number, and a choice between numbers.

    Raises:
        ValueError: If the choice can be shown to jump there.
    """
    constant, number = test.ufl_operands
    if constant not in targets.constants:
        number, constant = test.ufl_operands
    if constant not in targets.constants or not isinstance(number, c.RealValue | c.Zero):
        return False

    box = targets.box
    k = targets.constants[constant]
    value = float(number)
    if not box.low[k] <= value <= box.high[k]:
        return True
    varies_in_space = not all(map(is_arithmetic, unique_post_traversal(choice)))
    if varies_in_space:
        return False

    targets.set(box.centre[0])  # for the other parameters that the choice reads
    if _jumps(ScalarFactor(choice, (constant,)), value, box.low[k], box.high[k]):
        name = box.names[k]
        raise ValueError(
            f'{who}: a form jumps where parameter "{name}" equals {value:g} exactly, but '
            f"a parameter is continuous; to choose among materials, test for an interval, as in "
            f"abs({name} - {value:g}) < 0.5"
        )
    return True


def _jumps(factor: ScalarFactor, value: float, low: float, high: float) -> bool:
    """Whether a function of one parameter with this range differs at a value and just beside it."""
    step = _STEP * (high - low)
    beside = value + step
    if beside > high:
        beside = value - step
    # The ends of the range tell the function's size, should it vanish near the value.
    samples = factor.formula()(np.array([value, beside, low, high]))
    at_value, at_beside, _, _ = samples
    return bool(abs(at_value - at_beside) > _JUMP * np.abs(samples).max())
