"""From a raw table's headings and cells to the model's columns, in its units."""
