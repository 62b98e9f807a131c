"""The rod's equations in NumPy, and their solution on the fits' fixed steps."""
