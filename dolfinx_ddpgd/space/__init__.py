"""Private. Meshes and their finite element spaces, as plain arrays."""
