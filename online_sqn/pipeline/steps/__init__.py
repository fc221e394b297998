"""Stateful steps between a source and the model, such as the join.

A step wraps the source. Each chunk that it gives carries the step's state after those rows, and the
worker puts that in the shard together with the chunk's cursor. So a state counts every row exactly
once, as the sums do, through crashes, rebalances and rewinds.
"""
