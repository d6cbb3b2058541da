"""Private. Interface truncation: the interface system on a few modes of each interface.

This is not in the paper. It starts from the system ``Lambda = T Lambda + D^-1 R d`` of
``schwarz.interface.pairs``, and solves for the amplitudes of a few *interface modes* on each side
of each pair, in place of a value for each interface dof.

Once for a model:

* ``surroundings``: which placements are alike.
* ``gramians``: which values reach an interface, and which the rest of the structure sees.
* ``modes``: the interface modes, by balanced truncation.
* ``elements``: each kind of placement as a small matrix between amplitudes, and their numbering.
* ``calibration``: how many modes, and how tight a GMRES, the model's ``tol`` takes.

In each solve:

* ``operator`` and ``element_sum``: the truncated system, as a sum over the placements.
* ``preconditioner``: its inverse, or two levels. ``costs`` chooses.
* ``solver``: GMRES on that system.
* ``traces``: the values of all interface dofs, from the amplitudes.
"""
