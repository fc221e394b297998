"""Rows on their way back to the model: labels from /learn, and the rows that /predict records.

`intake` checks them, and `writer` appends them to a log. That is the store's own, which the
`learner` beside the server reads, or a `topic`.
"""
