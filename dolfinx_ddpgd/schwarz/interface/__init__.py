"""Private. The online phase of overlapping parts: the interface system, solved by GMRES.

From the paper (Discacciati, Evans and Giacomini, *PGD-based local surrogate models via overlapping
domain decomposition: a computational comparison*):

* ``system``: the interface system ``Sigma Lambda = R d``, and the product with Sigma.
* ``krylov``: matrix-free GMRES, as a PETSc KSP on a shell matrix.
* ``solver``: one solve at given parameter values, which puts the two together.

The paper's GMRES has no preconditioner; ``pc_type="none"`` gives that. The two-level
preconditioner is an addition:

* ``pairing``: which placements are neighbours, and which of those pairs are alike.
* ``pairs``: each pair's block D of Sigma, and samples of what is left, ``T = I - D^-1 Sigma``.
* ``smoother``: the first level, ``D^-1``.
* ``coarse_space``: the modes of each pair on which the second level corrects.
* ``coarse`` and ``dissection``: direct solvers for the second level.
* ``preconditioner``: both levels together.
* ``products``: the stacked small matrices that GMRES applies in each step.

``distribution`` divides all this among the ranks, and ``protocol`` is what outputs see of a solver.
Interface truncation, the other addition, is in ``schwarz.truncation``.
"""
