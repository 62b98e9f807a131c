"""From a table of spikes to checked trains and experiments."""
