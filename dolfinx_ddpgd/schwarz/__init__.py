"""Private. The paper's coupling of parts: overlapping Schwarz, solved by GMRES.

Start at ``coupler.Coupler.solve``, which is the paper's online phase. ``structure`` says what a
model of parts is, ``interface`` holds its system and the KSP, and ``truncation`` solves the same
system on a few modes of each interface.
"""
