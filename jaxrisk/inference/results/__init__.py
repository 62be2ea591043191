"""What a single fit reports."""
