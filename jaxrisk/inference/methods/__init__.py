"""Methods of estimation, each with its settings."""
