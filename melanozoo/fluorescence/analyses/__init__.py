"""The family's own commands, one a module, and the statistics that they share."""
