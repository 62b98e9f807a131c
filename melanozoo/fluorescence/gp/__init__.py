"""The Gaussian processes in NumPy: the kernel's forms, the effects, and the trials about them."""
