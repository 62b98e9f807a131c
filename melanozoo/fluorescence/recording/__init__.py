"""From a table to one ROI's checked samples, and the stimuli that it saw."""
