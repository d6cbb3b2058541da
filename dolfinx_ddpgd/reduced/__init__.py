"""Private. A trained model of one mesh, and its evaluation. This method is not in the paper.

``model.ReducedModel`` is what training gives and what a file holds. ``steady`` solves it, and
``dynamics`` prepares its runs in time.
"""
