"""The late-label join: a source of rows and labels in, a source of labelled rows out.

`opening` sets it up, `source` wraps the source, and `shard` joins one partition of it.
"""
