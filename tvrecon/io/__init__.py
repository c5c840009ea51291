"""Image files, read and written without losing depth, alpha or metadata."""
