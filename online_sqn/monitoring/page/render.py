"""The status page, as one piece of HTML with nothing outside it."""

from __future__ import annotations

import base64
import hashlib
import json
import time
from functools import cache
from importlib.resources import files
from pathlib import PurePosixPath

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from online_sqn.features.settings import WARM_UP_ROWS
from online_sqn.monitoring.page import figures, names
from online_sqn.monitoring.page.concerns import concerns
from online_sqn.monitoring.page.form import form_fields
from online_sqn.monitoring.page.learners import STATES, Learners
from online_sqn.monitoring.page.panels import Panels
from online_sqn.monitoring.page.state import ServerState, StoreState


def render_page(location: str, stored: StoreState, server: ServerState | None = None) -> bytes:
    """A server's page has a form and keeps itself up to date. A report has no script at all.

    A server should call `live.LivePage.html`, which reads the store itself and caches the result.
    """
    live = server is not None
    server = server or ServerState()
    snapshot = stored.served
    panels = None if snapshot is None else Panels(snapshot, stored.newest)
    predictor = None if snapshot is None else snapshot.predictor
    fields = form_fields(predictor) if live and predictor else []
    # A report is read later, when the learners' state is no longer news.
    judged = stored.learners if live else Learners()
    style, script = _asset("page.css"), _asset("page.js")
    # Names are escaped. Should one ever slip through, the browser still runs only our own code.
    policy = f"default-src 'none'; base-uri 'none'; img-src data:; style-src {_digest(style)}"
    if live:
        policy += f"; script-src {_digest(script)}; connect-src 'self'; form-action 'none'"
    template = _environment().get_template("page.html")
    html = template.render(
        store=PurePosixPath(location).name or location,
        panels=panels,
        learners=stored.learners,
        concerns=concerns(panels, judged, server, time.time()),
        versions=stored.versions,
        pinned=stored.pinned,
        live=live,
        server=server,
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
        shortened=names.shortened,
        told_apart=names.told_apart,
        grouped="{:,.0f}".format,
        sentence=lambda text: text[:1].upper() + text[1:],
    )
    environment.globals.update(
        NAMES=figures.MEASURE_NAMES,
        STATES=STATES,
        WARM_UP_ROWS=WARM_UP_ROWS,
        measure=figures.measure,
    )
    return environment


@cache
def _asset(name: str) -> str:
    return (files(__package__) / "templates" / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
