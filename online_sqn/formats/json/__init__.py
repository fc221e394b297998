"""JSON rows, documents and tables."""
