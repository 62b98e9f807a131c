"""Stan's data and starts, and the reversible-jump sampler."""
