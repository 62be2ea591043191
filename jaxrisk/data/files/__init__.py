"""Opening a file: its format, its encoding and its grid of cells."""
