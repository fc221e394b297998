"""The snapshot format, versions and shards."""
