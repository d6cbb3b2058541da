"""Private. The paper's coupling of parts: overlapping Schwarz."""
