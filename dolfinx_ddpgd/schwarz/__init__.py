"""Private. The paper's coupling of parts: overlapping Schwarz, solved by GMRES.

Start at ``coupler.Coupler.solve``, which is the paper's online phase. ``structure`` says what a
model of parts is, ``interface`` holds its system and the KSP, and ``truncation`` solves the same
system on a few modes of each interface.

The other modules:

* ``nodal``: the local solutions, and the paper's global solution on a cut mesh.
* ``outputs``: the linear outputs, and their gradients by the adjoint method.
* ``verification`` and ``resonances``: the trials of the coupled parts that end training.
* ``in_time``: the coupling of the parts' full-order equations in time.
"""
