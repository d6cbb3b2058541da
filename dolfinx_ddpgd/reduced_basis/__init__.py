"""Private. Training a reduced basis for one mesh; with several regions, by substructuring.

Training takes ``sum_q theta_q(mu) A_q u = sum_r beta_r(mu) b_r`` and a box of points mu. It finds
a few modes V, such that the Galerkin solution in their span is within ``tol`` of u all over the
box. A greedy loop first grows a *rich space*, which is more accurate than that and has more modes
than it needs. A POD then compresses it.

The user's ``tol`` is shared out like this:

- ``budget``: what the separation of the forms leaves of ``tol``.
- ``target``: the error of the unknown at which one pass aims. It is the budget, or a tenth of that
  and less if there are derived fields.
- ``goal``: the error of the rich space against full order, a tenth of the target.
- ``allowed``: the error of the compressed model against the rich space, 0.3 of the target.

The rest of the target is a margin for the points that were not tried.

Read in this order:

1. ``training``: the whole, from a ``TrainingProblem`` to the stored modes. ``reduction`` poses
   that problem for a mesh, and makes a ``ReducedModel`` of the result.
2. ``training_set``: the problems to solve, and the size against which an error counts.
3. ``enrichment``: the greedy loop. ``selection`` chooses the points of each of its rounds.
4. ``space``: the space that the loop grows. ``region_basis`` holds its modes and projects the
   terms on them, and ``galerkin`` assembles the reduced system.
5. ``rich_space``: which variant of the loop runs when.
6. ``compression``: how many modes are kept, of those that ``block_pod`` has ordered.

The rest can be read when it is needed:

- ``snapshots``: the full-order solves. ``solver_plan`` chooses their method, with the help of
  ``stiffening``; ``fallback_solver``, ``residuals`` and ``harmonic_solve`` do the work.
- ``regions``: interiors and ports, if there are several regions.
- ``frequencies``: the training sets of a problem in time.
- ``field_check``: the error in derived fields, such as stresses.
- ``poles``: the guard for operators that are not definite.
- ``journal``: resuming an interrupted run.
"""
