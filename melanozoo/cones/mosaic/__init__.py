"""The possible cones, and the probability of a set of them with the weights integrated out."""
