"""The second stage of reading: from a grid of cells to the table that they hold."""
