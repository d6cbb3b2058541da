"""Private. Reduction: block PGD, the paper's two collocated PGDs, and reduced ports."""
