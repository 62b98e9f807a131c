"""What is done to a recording's rows once they are read."""
