"""The first stage of reading: from the bytes of a file to a grid of cells, or to an array."""
