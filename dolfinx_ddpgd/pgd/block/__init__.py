"""Private. Block PGD: all unit traces of a part share their parametric modes."""
