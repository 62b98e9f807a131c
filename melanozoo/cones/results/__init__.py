"""The typed posterior, and a fit's checks, sentences and plots."""
