"""Private. Who touches whom: parts, placements, neighbours, and the cutting of one mesh."""
