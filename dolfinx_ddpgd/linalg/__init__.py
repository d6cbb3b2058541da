"""Private. Linear algebra that knows no mesh and no parameter."""
