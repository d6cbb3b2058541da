"""Private. The structure of a model of parts: placements, neighbours, and cuts of one mesh."""
