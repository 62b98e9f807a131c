"""The typed posterior, and a fit's tables, checks, sentences and plots."""
