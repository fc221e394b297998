"""Shards in memory and in the store, and the checkpoint from one to the other."""
