"""Private. The local surrogate models: how an overlapping part answers its interface values.

"The paper" in this package is Discacciati, Evans and Giacomini, *PGD-based local surrogate models
via overlapping domain decomposition: a computational comparison*. PGD is the proper generalised
decomposition. The coupling of the parts is in ``schwarz``, and docs/method.md has the formulas.

With parameters mu and interface values Lambda, the free dofs u of a part solve

    A(mu) u = B(mu) Lambda + b(mu),
    A = sum_q theta_q(mu) A_q,    B = sum_q theta_q(mu) B_q,    b = sum_r beta_r(mu) b_r.

The paper's algebraic form (Section 2.3) writes ``A_II`` for A, ``-A_IGamma`` for B and ``f_I`` for
b. By linearity ``u = H(mu) Lambda + d(mu)``:

- d solves the *data problem* ``A d = b`` (Section 3.1.1).
- Column j of H solves the *interface problem* ``A h_j = B e_j``, whose datum is the *unit trace* at
  interface dof j (Section 3.1.2).

On all dofs of the part, H also has the extension E, which puts Lambda on the interface dofs, and d
has the Dirichlet values. That H is the paper's *local PGD operator* ``P_i`` (Section 3.2).

The code says ``traces`` for Lambda, and a *placement* is one of the subdomains that a part serves.

Where to start:

- For the paper's PGD, read ``collocated``. Each of these problems gets modes of its own.
- For block PGD, the default for parts, read ``block``. All interface problems share their
  parametric modes.
- For what the coupling asks of either, read ``protocol``.

The other modules serve both methods:

- ``full_order`` answers the same calls without a surrogate, by factorising A.
- ``functionals`` restricts modes to the values of the field that are asked for.
- ``responses`` applies the restricted H in each iteration of GMRES.
- ``residuals`` adds the rows of an interface that is left free.
"""
