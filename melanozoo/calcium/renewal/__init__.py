"""Time-rescaled renewal processes and their likelihood, in NumPy."""
