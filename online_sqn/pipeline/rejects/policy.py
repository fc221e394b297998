"""What happens to rows that cannot be learned, and when there are too many to go on."""

from __future__ import annotations

import logging
from collections.abc import Mapping

from online_sqn.batch import Fault
from online_sqn.errors import DataError
from online_sqn.pipeline.options import RunOptions
from online_sqn.pipeline.rejects.dead_letters import DeadLetters
from online_sqn.pipeline.rejects.missing_targets import MissingTargets
from online_sqn.pipeline.rejects.notices import Notices, position_of
from online_sqn.sources.base import Chunk

log = logging.getLogger(__name__)

ENOUGH_TO_JUDGE = 1_000
_ENOUGH_AT_THE_END = 20
# One poisoned message can hold any number of rows, and says nothing of the next.
_ENOUGH_MESSAGES = 3


class Rejects:
    def __init__(
        self, options: RunOptions, letters: DeadLetters, notices: Notices, *, endless: bool
    ) -> None:
        """A file is judged by all its rows so far, and an `endless` source by its latest."""
        self._options, self._letters, self._notices = options, letters, notices
        self._endless = endless
        self._bad = self._good = self._bad_messages = 0
        self._example = ""
        self._missing_targets = MissingTargets()
        self._has_doubted = False

    def handle(self, chunk: Chunk, faults: Mapping[int, Fault]) -> None:
        """Raises, before anything has changed, if this chunk must not be passed."""
        self._missing_targets.see(chunk.batch, faults)
        self._doubt()
        errors = {row: faults[row] for row in sorted(faults) if faults[row].reason.is_error}
        if errors:
            first = next(iter(errors))
            self._example = f"{self._notices.place(chunk, first)}: {errors[first].message}"
            if self._options.on_error == "fail":
                raise DataError(self._example)
        self._bad += len(errors)
        self._bad_messages += len({position_of(chunk, row) for row in errors})
        self._good += len(chunk.batch) - len(faults)
        self._judge(ENOUGH_TO_JUDGE)
        self._notices.bad_rows(chunk, errors)
        for row, fault in errors.items():
            place = self._notices.place(chunk, row)
            self._letters.add(chunk, row, fault, position_of(chunk, row), place)

    def judge_at_the_end(self) -> None:
        self._judge(_ENOUGH_AT_THE_END)
        # Again, with the final counts, since the first has long scrolled away.
        if doubt := self._missing_targets.doubt():
            log.warning("%s", doubt.message)

    def _doubt(self) -> None:
        """A topic is not stopped, since its rows cannot be mended and a restart would loop."""
        if (doubt := self._missing_targets.doubt()) is None:
            return
        if doubt.is_grave and not self._endless and self._options.max_rejected < 1:
            raise DataError(f"{doubt.message} To go on regardless, pass --max-rejected 1.")
        if not self._has_doubted:
            self._has_doubted = True
            log.warning("%s", doubt.message)

    def _judge(self, enough: int) -> None:
        rows = self._bad + self._good
        if self._bad <= self._options.max_rejected * rows:
            if self._endless:
                self._bad = self._good = self._bad_messages = 0
        elif rows >= enough and (self._bad_messages >= _ENOUGH_MESSAGES or not self._endless):
            raise DataError(
                f"Stopping, since {self._bad:,} of the last {rows:,} rows were rejected. "
                f"{self._example} To go on regardless, pass --max-rejected 1."
            )
