"""Telling which values a store excludes, since it keeps only their digests."""

from online_sqn.sources.omitted_rows import parse_omissions


def excluded_values(omissions, column, candidates):
    if not omissions.exclusions:
        return set()
    rules = {value: parse_omissions((), [f"{column}={value}"]) for value in candidates}
    return {value for value, rule in rules.items() if not rule.without(omissions)}
