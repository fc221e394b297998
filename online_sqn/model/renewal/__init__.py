"""Renewing the hidden layer for as long as rows come.

A new layer needs every row summed again, and a long stream's rows are gone. So each shard keeps a
bounded `sample` of its own. When it takes up a new generation (`take_up`), its sums become:

- in the dense block, the sampled rows under the new layer, each weighted to stand in for the rows
  that it was drawn from;
- in the sparse block, every row so far, as the residual that the old generation left.

Each later row is then added exactly. A shard needs nothing from any other for this, so it can take
a generation up at any offset, and no row is counted twice.

`contest` makes the generations and decides how much of the past they keep. `alarm` watches for
drift between two contests.
"""
