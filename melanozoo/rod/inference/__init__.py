"""The likelihood of a recording, and the Stan problem that samples it."""
