"""Prometheus metrics and the report."""
