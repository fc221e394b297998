"""The status page, as one piece of HTML with nothing outside it."""

from __future__ import annotations

import base64
import hashlib
import json
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from pathlib import PurePosixPath

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from online_sqn.monitoring.page import figures
from online_sqn.monitoring.page.concerns import concerns
from online_sqn.monitoring.page.form import form_fields
from online_sqn.monitoring.page.learners import STATES, Learners
from online_sqn.monitoring.page.panels import Panels
from online_sqn.monitoring.page.requests import Requests
from online_sqn.monitoring.page.versions import VersionLine
from online_sqn.monitoring.quality_text import NAMES, SHARES
from online_sqn.monitoring.server import Traffic
from online_sqn.store.records import Snapshot


def render_page(
    location: str,
    snapshot: Snapshot | None,
    versions: Sequence[VersionLine],
    *,
    pinned: int | None,
    live: bool,
    trouble: str | None = None,
    traffic: Traffic | None = None,
    newest: Snapshot | None = None,
    learners: Learners | None = None,
) -> bytes:
    """A live page has a form and keeps itself up to date. Any other has no script at all.

    A server should call `live.LivePage(location).html(served, pinned=, trouble=, traffic=)` for
    each request. That finds `versions`, `newest` and `learners` itself, and caches the result.

    `snapshot` is the version served, and `trouble` says why it is not the one that should be.
    `traffic` is the server's summary of its recent requests; without it that panel is left out.
    `newest` gives the charts and counts, so that they go on while an older version is pinned.
    `learners` gives the learners' state and the figures about late labels.
    """
    learners, requests = learners or Learners(), None if traffic is None else Requests.of(traffic)
    panels = None if snapshot is None else Panels(snapshot, newest)
    predictor = None if snapshot is None else snapshot.predictor
    fields = form_fields(predictor) if live and snapshot and predictor else []
    style, script = _asset("page.css"), _asset("page.js")
    # Names are escaped. Should one ever slip through, the browser still runs only our own code.
    policy = f"default-src 'none'; base-uri 'none'; img-src data:; style-src {_digest(style)}"
    if live:
        policy += f"; script-src {_digest(script)}; connect-src 'self'; form-action 'none'"
    template = _environment().get_template("page.html")
    html = template.render(
        store=PurePosixPath(location).name or location,
        panels=panels,
        learners=learners,
        requests=requests,
        concerns=list(concerns(panels, learners if live else Learners(), requests, trouble)),
        versions=versions,
        pinned=pinned,
        live=live,
        trouble=trouble,
        fields=fields,
        example=json.dumps({field.column: field.value for field in fields}, ensure_ascii=False),
        policy=policy,
        style=Markup(style),
        script=Markup(script),
    )
    return html.encode(errors="replace")


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.filters.update(
        number=figures.number,
        compact=figures.compact,
        percent=figures.percent,
        size=figures.size,
        moment=figures.moment,
        duration=figures.duration,
        grouped="{:,.0f}".format,
        sentence=lambda text: text[:1].upper() + text[1:],
    )
    environment.globals.update(NAMES=NAMES | {"mae": "error"}, SHARES=SHARES, STATES=STATES)
    return environment


@cache
def _asset(name: str) -> str:
    return (files(__package__) / "templates" / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
