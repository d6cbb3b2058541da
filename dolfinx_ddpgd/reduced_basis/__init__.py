"""Private. Training a reduced basis for one mesh."""
