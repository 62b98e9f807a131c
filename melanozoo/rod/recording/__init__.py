"""From a table to checked sweeps and their lights."""
