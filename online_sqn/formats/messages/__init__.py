"""Kafka messages and HTTP bodies."""
