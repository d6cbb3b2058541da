"""Naming the constants and functions whose values a model has frozen, for its summary."""

from collections.abc import Mapping

import numpy as np
import ufl
from dolfinx import fem

from .inputs import Input
from .targets import ArrayKey, Targets, data_of

_MOST_SHOWN = 9  # entries of a constant: enough for a 3 x 3 tensor


def frozen_items(
    forms: list[ufl.Form],
    targets: Targets,
    inputs: Mapping[ArrayKey, Input],
) -> tuple[str, ...]:
    """A description of each constant and function that forms read and no parameter changes."""
    items = []
    for form in forms:
        items += data_of(form)

    descriptions = []
    for item in dict.fromkeys(items):
        if item in targets.constants or item in inputs:
            continue
        if hasattr(item, "x"):
            descriptions.append(_described_function(item))
        else:
            descriptions.append(_described_constant(item))
    return tuple(descriptions)


def _described_function(function: fem.Function) -> str:
    element = function.function_space.ufl_element()
    is_discontinuous = getattr(element, "discontinuous", False)
    family = "DG" if is_discontinuous else element.family_name
    return f'Function "{function.name}" in {family}{element.embedded_superdegree}'


def _described_constant(constant: fem.Constant) -> str:
    entries = np.ravel(constant.value)[:_MOST_SHOWN]
    numbers = ", ".join(f"{entry:.6g}" for entry in entries)
    if constant.ufl_shape:
        return f"Constant ({numbers})"
    return f"Constant {numbers}"
