"""Rows that cannot be learned, and warnings about those that look wrong."""
