"""Private. The paper's PGD, whose parametric modes are known on collocation grids."""
