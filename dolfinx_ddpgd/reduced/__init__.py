"""Private. A trained model of one mesh, and its evaluation."""
