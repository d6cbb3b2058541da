"""Two samples for the saved chain of rods, as numbers and as a table."""

SAMPLES = [[1.5, 2, 3], [4, 5.25, 6]]
PLAIN = "k0,k1,k2\n1.5,2,3\n4,5.25,6\n"
