"""Private. The paper's PGD, whose parametric modes are known on collocation grids.

Read the modules in this order. The sections are those of Discacciati, Evans and Giacomini.

1. ``methods``: the two methods, and their offline phase as a whole (Section 3.1). ``Nodal`` has the
   interface problems with reduced dimensionality (Section 3.1.2), and ``Clustered`` those with
   active interface parameters (Section 4.1).
2. ``local_problems``: the separated right-hand side of the data problem (Section 3.1.1) and of
   each interface problem.
3. ``greedy``: the solution of one such problem, by greedy enrichment with alternating directions.
   Its result is a ``tensor``.
4. ``compression``: the removal of redundant modes, with which Section 5 follows the enrichment.
5. ``modes``: the local surrogate model, and its evaluation in the online phase (Section 3.2).
6. ``trace_factors``: how the modes depend on the interface values, which is all that the two
   methods differ in online (Section 4.2).
"""
