"""From a file of STAs, or of spikes and a movie, to checked STAs and the size of their cones."""
