"""Bytes to a batch of named columns, and back."""
