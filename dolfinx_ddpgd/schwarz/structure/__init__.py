"""Private. The structure of a model of parts: placements, neighbours, and cuts of one mesh.

Start at ``structure``, which holds the arrays that describe a model, and at ``part``. A structure
is made in one of three ways:

* ``building``: from placed parts. ``neighbours`` finds the paper's restriction R from the geometry.
* ``cutting``: from one mesh, which is cut into overlapping parts.
* ``uncut``: from one mesh, as a single part without interfaces.

``soundness``, ``overlaps`` and ``buried_walls`` look for mistakes in a model.
"""
