"""A warning about a model's structure names the caller's line, and not one of the library."""

import pytest
from models import rod, rod_arguments

from dolfinx_ddpgd import Model, Subdomain


def warning_of(first, message):
    second = rod().place(name="second", translate=(0.8, 0), fixed={"right": 1})
    with pytest.warns(UserWarning) as caught:
        Model([Subdomain(**first).place(name="first", fixed={"left": 0}), second])
    (warning,) = [warning for warning in caught if message in str(warning.message)]
    return warning


def test_a_buried_wall():
    arguments = rod_arguments()
    del arguments["interfaces"]["right"]
    assert warning_of(arguments, "acts as a wall").filename == __file__


def test_a_disagreement():
    arguments = rod_arguments()
    arguments["a"] = 10 * arguments["a"]
    assert warning_of(arguments, "disagree about the material").filename == __file__
