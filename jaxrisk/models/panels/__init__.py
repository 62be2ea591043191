"""Portfolio models for any number of assets, whose returns may have gaps."""
