"""Priors, the search for the mode, and the problem that Stan samples from there."""
