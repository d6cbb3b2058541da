"""Private. The three kinds of model, behind the one protocol of ``engine.Engine``."""
