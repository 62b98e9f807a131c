"""The searches and the samplers of mosaics, all in NumPy."""
