"""Private. Outputs, fields and extremes of a solution, on one mesh or on placements.

Nothing here knows which method solved the model. It sees the meshes, a ``domain.Domain``, and
something that gives the values of dofs on them, a ``solutions.NodalSolution``.
"""
