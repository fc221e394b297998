"""Decoding Avro values, for container files and registry messages alike."""
