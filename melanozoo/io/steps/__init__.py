"""From a raw table to the model's rows: a step a module, in the order that read.py gives."""
