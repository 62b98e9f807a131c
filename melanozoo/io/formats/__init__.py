"""One module a kind of file, each giving the same raw table."""
