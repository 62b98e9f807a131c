"""The typed posteriors, and a fit's checks, sentences and plots."""
