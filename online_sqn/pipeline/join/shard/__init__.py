"""The join of one shard. `partition` runs it, on `inputs`, by the rules in `window`."""
