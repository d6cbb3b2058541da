"""Private. The Schwarz system of placed parts, projected on a few modes of each interface.

``modes`` finds those modes, and ``elements`` projects each kind of placement on them. ``operator``
assembles the system, ``solver`` solves it, and ``calibration`` finds how many modes ``tol`` takes.
"""
