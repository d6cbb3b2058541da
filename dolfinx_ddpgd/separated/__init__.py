"""Private. Functions of the parameters, and vectors times them."""
