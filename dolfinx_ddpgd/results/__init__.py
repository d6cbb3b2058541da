"""Private. Outputs, gradients and fields."""
