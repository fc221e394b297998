"""POST /learn, and the recording of /predict's rows: both end in the log."""

from __future__ import annotations

import asyncio
import hashlib
import logging
import re

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from online_sqn.errors import DataError, OptionError, SourceError
from online_sqn.features.columns.schema import find_column
from online_sqn.monitoring.server import ServerMetrics
from online_sqn.serving.context import Context
from online_sqn.serving.feedback.intake import Intake
from online_sqn.serving.feedback.options import Feedback, RowRules
from online_sqn.serving.feedback.writer import LogWriter
from online_sqn.serving.gateway import json_reply
from online_sqn.serving.routes.single_rows import MOST_BYTES
from online_sqn.serving.served import Answer
from online_sqn.sources.local_log.log import Entry, Outcome, Receipt

log = logging.getLogger(__name__)

_KEY = re.compile(r"[ -~]{1,255}")
_WRITE_SECONDS = 30
_RETRY = {"Retry-After": "1"}
_LEARNER_IS_STUCK = (
    "The learner is stuck, so new rows are kept but not learned. The server's log says why."
)


class LearnRoute:
    def __init__(self, context: Context, feedback: Feedback, metrics: ServerMetrics) -> None:
        self._context = context
        self._feedback = feedback
        self._metrics = metrics
        self._intake = Intake(feedback)
        self._writer = LogWriter(feedback.open_log, context.recorder)
        self._is_stalled = False

    def close(self) -> None:
        self._writer.close()

    async def learn(self, request: Request) -> Response:
        if _may_be_forged(request):
            raise HTTPException(403, "A web page may call /learn only with a bearer token.")
        if request.scope["query_string"]:
            raise OptionError("/learn takes no parameters.")
        key = self._idempotency_key(request)
        async with self._context.body(request) as body:
            try:
                receipt = await self._append(await self._context.compute(self._entry, body, key))
            except DataError:
                # The first try may have passed before there was a model to check it against.
                if key is None or not self._feedback.remembers_keys:
                    raise
                receipt = await self._append(Entry([], key, _digest(body)))
                if receipt.outcome is not Outcome.DUPLICATE:
                    raise
        if receipt.outcome is Outcome.FULL:
            message = "The backlog is full, so none of these rows was taken. Try again later."
            raise HTTPException(429, message, _RETRY)
        if receipt.outcome is Outcome.KEY_REUSED:
            message = "This Idempotency-Key came before with another body. Use a new key."
            raise HTTPException(422, message)
        repeated = {"duplicate": True} if receipt.outcome is Outcome.DUPLICATE else {}
        return json_reply({"accepted": receipt.rows, **repeated, **self.warning()})

    @property
    def rules(self) -> RowRules:
        return self._feedback.rules

    @property
    def learner_is_stuck(self) -> bool:
        return self._metrics.learner_is_up is False

    def awaits_first_model(self) -> bool:
        """Whether there is no model only because too few labelled rows have come."""
        catalog = self._context.catalog
        return catalog.current is None and catalog.trouble is None and not self.learner_is_stuck

    def warning(self) -> dict[str, str]:
        """A field for the replies, while the learner beside this server is stuck."""
        return {"warning": _LEARNER_IS_STUCK} if self.learner_is_stuck else {}

    def records(self, request: Request) -> bool:
        """Whether the rows of this /predict request are to wait for their labels."""
        return self._feedback.rules.id_column is not None and not _may_be_forged(request)

    async def record(self, body: bytes, answer: Answer | None) -> int:
        """Returns how many rows will be written. `answer` is None while there is no model."""
        reply = None if answer is None else answer.content
        if reply is not None and (unknown := reply.pop("unknown_columns", None)):
            # A model that began without the join has not heard of the id.
            id_column = find_column(self._feedback.rules.id_column or "", unknown)
            if others := [name for name in unknown if name != id_column]:
                reply["unknown_columns"] = others
        if reply is not None and len(body) <= MOST_BYTES:
            rows, refused = self._intake.predicted(body, answer)
        else:
            rows, refused = await self._context.compute(self._intake.predicted, body, answer)
        if rows and not self._writer.record(rows):
            rows, refused = [], refused + len(rows)
        if refused:
            self._context.recorder.not_recorded(refused)
        return len(rows)

    def _idempotency_key(self, request: Request) -> str | None:
        if (key := request.headers.get("idempotency-key")) is None:
            return None
        if not _KEY.fullmatch(key):
            raise OptionError("Idempotency-Key must be 1 to 255 characters of printable ASCII.")
        if not self._feedback.remembers_keys and self._feedback.rules.id_column is None:
            raise OptionError(
                "This server cannot tell a retry: on a topic, only the join can. Leave "
                "Idempotency-Key out, or start the servers and the learners with --join-on."
            )
        return key

    def _entry(self, body: bytes, key: str | None) -> Entry:
        digest, id_prefix = b"" if key is None else _digest(body), None
        if key is not None and not self._feedback.remembers_keys:
            id_prefix = _digest(digest + key.encode()).hex()
        rows = self._intake.labelled(body, self._context.catalog.current, id_prefix)
        return Entry(rows, key, digest)

    async def _append(self, entry: Entry) -> Receipt:
        try:
            async with asyncio.timeout(_WRITE_SECONDS):
                receipt = await asyncio.wrap_future(self._writer.append(entry))
        except (SourceError, TimeoutError) as error:
            if isinstance(error, TimeoutError) and not self._is_stalled:
                self._is_stalled = True
                log.error(
                    "The log has not answered in %d s. Check its broker or disk.", _WRITE_SECONDS
                )
            raise HTTPException(
                503,
                "The log cannot be written now, and these rows may or may not be in it. "
                "Try again with the same Idempotency-Key.",
                _RETRY,
            ) from None
        self._is_stalled = False
        return receipt


async def not_learning(request: Request) -> Response:
    raise HTTPException(404, "This server takes no rows. Start it with --learn or --log.")


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()[:16]


def _may_be_forged(request: Request) -> bool:
    """Any site can make a browser post to localhost, and with a password that it remembers."""
    headers = dict(request.scope["headers"])
    return b"origin" in headers and headers.get(b"authorization", b"")[:7].lower() != b"bearer "
