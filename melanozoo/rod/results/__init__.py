"""A rod's posterior, and the checks, sentences and plots of a fit."""
