"""A reader for each schema id, fetched in the background so that decoding never blocks for long."""

from __future__ import annotations

import threading
from collections.abc import Collection
from concurrent.futures import Future, wait
from dataclasses import dataclass
from time import monotonic
from typing import TypeAlias

from online_sqn.errors import DataError
from online_sqn.formats.messages.registry.client import (
    DecoderUnavailableError,
    RegistryClient,
    SchemaNotFoundError,
)
from online_sqn.formats.messages.registry.framing import SchemaKey
from online_sqn.formats.messages.registry.readers import SchemaReader, reader_for, refusing

NOT_FOUND_SECONDS = 30
"""How long a schema must stay unknown before its messages are rejected."""
_RETRY_SECONDS = 1.0
_ANSWER_SECONDS = 0.5
_FORGET_MISS_SECONDS = 600
_MOST_READERS = 1_000

_Answers: TypeAlias = dict[SchemaKey, SchemaReader | SchemaNotFoundError]


@dataclass(frozen=True)
class _Miss:
    cause: str
    first_heard: float
    last_heard: float
    has_lasted: bool


class _Lookup:
    """Some schemas being fetched. A daemon thread cannot hold up the exit, as a pool's would."""

    def __init__(self, client: RegistryClient, keys: Collection[SchemaKey]) -> None:
        self.started = monotonic()
        self.answers = Future[_Answers]()
        threading.Thread(target=self._run, args=(client, keys), daemon=True).start()

    def _run(self, client: RegistryClient, keys: Collection[SchemaKey]) -> None:
        try:
            self.answers.set_result({key: _look_up(client, key) for key in keys})
        except Exception as error:
            self.answers.set_exception(error)


def _look_up(client: RegistryClient, key: SchemaKey) -> SchemaReader | SchemaNotFoundError:
    try:
        return reader_for(client.fetch(key), str(key))
    except SchemaNotFoundError as error:
        return error.with_traceback(None)
    except DataError as error:
        return refusing(f"schema {key} {error}", type(error))


class SchemaCache:
    def __init__(self, url: str) -> None:
        self._client = RegistryClient(url)
        self._readers: dict[SchemaKey, SchemaReader] = {}
        self._misses: dict[SchemaKey, _Miss] = {}
        self._lookup: _Lookup | None = None
        self._outage: tuple[float, str] | None = None
        """When the last request failed and why, if it did."""

    def readers(self, keys: Collection[SchemaKey]) -> dict[SchemaKey, SchemaReader]:
        """A reader for every key, or `DecoderUnavailableError`. Unknown keys wait together."""
        if due := [key for key in keys if self._is_due(key)]:
            self._evict(keys)
            self._ask(due)
        return {key: self._reader(key) for key in keys}

    def _is_due(self, key: SchemaKey) -> bool:
        if miss := self._misses.get(key):
            return monotonic() - miss.last_heard >= _RETRY_SECONDS
        return key not in self._readers

    def _reader(self, key: SchemaKey) -> SchemaReader:
        if key in self._readers:
            return self._readers[key]
        # The answer that has just come can be to an earlier call's question.
        if (miss := self._misses.get(key)) is None:
            raise self._no_answer()
        if miss.has_lasted:
            return refusing(f"the {miss.cause}. Check --schema-registry.")
        raise DecoderUnavailableError(
            f"The {miss.cause}. It is asked again for {NOT_FOUND_SECONDS} s, in case it lags."
        )

    def _ask(self, keys: Collection[SchemaKey]) -> None:
        if self._lookup is None:
            if self._outage and monotonic() - self._outage[0] < _RETRY_SECONDS:
                raise DecoderUnavailableError(self._outage[1])
            self._lookup = _Lookup(self._client, keys)
        lookup = self._lookup
        if not wait([lookup.answers], max(lookup.started + _ANSWER_SECONDS - monotonic(), 0)).done:
            raise self._no_answer()
        self._lookup = self._outage = None
        try:
            answers = lookup.answers.result()
        except DecoderUnavailableError as error:
            self._outage = monotonic(), str(error)
            # A node that comes back may lag again, so time spent away does not count.
            self._misses = {key: miss for key, miss in self._misses.items() if miss.has_lasted}
            raise
        for key, answer in answers.items():
            earlier, now = self._misses.pop(key, None), monotonic()
            if isinstance(answer, SchemaNotFoundError):
                first = earlier.first_heard if earlier else now
                has_lasted = lookup.started - first >= NOT_FOUND_SECONDS
                self._misses[key] = _Miss(str(answer), first, now, has_lasted)
            else:
                self._readers[key] = answer

    def _no_answer(self) -> DecoderUnavailableError:
        silence = f"The schema registry at {self._client.url} has not answered yet."
        return DecoderUnavailableError(self._outage[1] if self._outage else silence)

    def _evict(self, needed: Collection[SchemaKey]) -> None:
        if len(self._readers) > _MOST_READERS:
            self._readers = {key: self._readers[key] for key in needed if key in self._readers}
        horizon = monotonic() - _FORGET_MISS_SECONDS
        self._misses = {k: miss for k, miss in self._misses.items() if miss.last_heard > horizon}
