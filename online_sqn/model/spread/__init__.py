"""How a regression's targets are spread about its predictions, from rows that it has not fitted.

The sums keep a uniform sample, and the `latest` rows. `choosing` picks among those, `fitting` makes
a `Spread` from their errors, and that gives each row's `quantiles`.
"""
