"""Series of prices and returns, and their checks."""
