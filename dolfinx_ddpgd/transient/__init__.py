"""Private. Problems in time: a small system for a run, and its exact integration.

``simulation`` takes a run through these steps:

1. ``inputs`` checks the caller's times and parameter values.
2. ``loads`` turns them into the loads' coefficients y(t), a polynomial in each step.
3. A ``starts.Source`` gives the small system, a ``dynamics.Dynamics``. A reduced basis has one
   from its training. For other models, ``krylov`` projects the equations of ``assembly``.
4. ``evolution`` brings that system into the form ``dp/dt = f - rates p``, if it can a diagonal one.
5. ``steps`` integrates it exactly. ``long_runs`` gives a few outputs without forming the states.
6. ``outputs`` evaluates the linear outputs. ``state_space`` gives the same system as matrices.
"""
