"""Finding the table in a grid of cells, and its series."""
