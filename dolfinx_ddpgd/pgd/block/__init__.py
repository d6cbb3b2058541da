"""Private. Block PGD: all unit traces of a part share their parametric modes.

This is our form of the paper's offline phase. The paper (Section 3.1.2) gives the interface problem
of each unit trace j a separated solution of its own, ``sum_m U_j^m phi_j^m(mu)``. But all these
problems have one operator. Block PGD solves them as one problem with many right-hand sides,

    H(mu) = W_0 + sum_m W_m phi_m(mu),

where the spatial mode W_m has a row for each unit trace. The data problem (Section 3.1.1) is solved
in the same way, with one row and without W_0. The online phase (Section 3.2) stays the paper's.

Two steps differ from the paper's greedy solver:

- A spatial mode does not come from alternating directions. It is the error of the modes so far, at
  the mu with the largest residual, and costs one factorisation. W_0 is exact at the centre of the
  parameter box. So the later modes are differences of exact solutions, and constants and rigid
  motions are reproduced to round-off whatever phi is.
- The parametric modes are not collocated on grids. They solve a small Galerkin system at the mu
  that is asked for, so any number of parameters will do.

Read the modules in this order:

1. ``training``: the offline phase of one part, step by step.
2. ``problems``: the interface problem and the data problem.
3. ``greedy``: where the next mode is added, and when there are enough. It grows an ``expansion``,
   and tests that with ``spot_checks``.
4. ``galerkin``: the parametric modes.
5. ``basis`` and ``modes``: the trained surrogate, and its online evaluation.

Three more modules only save time or memory: ``condensation`` before the enrichment, ``compaction``
after it, and ``low_rank`` online.
"""
