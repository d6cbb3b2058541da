"""Private. Tables of samples as people's tools write them, and tables of results.

A table is read in steps. ``sheets`` lists the ways to cut a file into rows of cells. ``header``
chooses the way, and the row, that names the parameters. ``body`` gives the rows below that header,
and ``samples`` turns them into checked values. ``names`` and ``numbers`` read single cells.
``results`` writes a table back in the dialect of the samples.
"""
