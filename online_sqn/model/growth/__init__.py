"""The hidden layer's life: when a new one is due, and how it is made.

`policy` says when, for estimators and stores alike. `candidates` makes and chooses the layer.
"""
