"""Private. Meshes as plain arrays, so that a stored model can probe and draw without DOLFINx."""
