"""The server's recent requests, as the page spells them."""

from __future__ import annotations

from typing import NamedTuple

from online_sqn.monitoring.page.figures import compact, duration, percent
from online_sqn.monitoring.server import Traffic

# As in the alerts.
_FAILING_SHARE = 0.01


class Requests(NamedTuple):
    """Text, so that a change too small to show does not draw the page again."""

    rate: str
    median: str
    p99: str
    client_errors: str
    server_errors: str
    failing: bool
    before_model: int

    @classmethod
    def of(cls, traffic: Traffic) -> Requests:
        def errors(count: int) -> str:
            return f"{count:,} ({percent(count / traffic.requests)})" if count else "0"

        return cls(
            compact(traffic.requests_per_second),
            duration(traffic.median_seconds),
            duration(traffic.p99_seconds),
            errors(traffic.client_errors),
            errors(traffic.server_errors),
            traffic.server_errors > _FAILING_SHARE * traffic.requests,
            traffic.before_model,
        )
