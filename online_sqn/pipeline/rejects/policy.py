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
# One bad message can hold any number of rows, and says nothing about the next message.
_ENOUGH_MESSAGES = 3


class Rejects:
    """Applies `--on-error` and `--max-rejected`, and turns bad rows into dead letters.

    A file is judged by all its rows so far. An `endless` source is judged by its latest rows: the
    counts start again whenever the share of bad rows is acceptable.
    """

    def __init__(
        self, options: RunOptions, letters: DeadLetters, notices: Notices, *, endless: bool
    ) -> None:
        self._options = options
        self._letters = letters
        self._notices = notices
        self._endless = endless
        self._bad_rows = 0
        self._good_rows = 0
        self._bad_messages = 0
        self._example = ""
        """A recent bad row's place and fault."""
        self._missing_targets = MissingTargets()
        self._has_doubted = False

    def handle(self, chunk: Chunk, faults: Mapping[int, Fault]) -> None:
        """Count and log a chunk's bad rows, and add them to the dead letters.

        If the run must stop at this chunk, it raises `DataError` before any letter is added.
        """
        self._missing_targets.see(chunk.batch, faults)
        self._check_missing_targets()
        errors = {row: faults[row] for row in sorted(faults) if faults[row].reason.is_error}
        if errors:
            first = next(iter(errors))
            self._example = f"{self._notices.place(chunk, first)}: {errors[first].message}"
            if self._options.on_error == "fail":
                raise DataError(self._example)
        self._bad_rows += len(errors)
        self._bad_messages += len({position_of(chunk, row) for row in errors})
        self._good_rows += len(chunk.batch) - len(faults)
        self._judge(ENOUGH_TO_JUDGE)
        self._notices.bad_rows(chunk, errors)
        for row, fault in errors.items():
            place = self._notices.place(chunk, row)
            self._letters.add(chunk, row, fault, position_of(chunk, row), place)

    def judge_at_the_end(self) -> None:
        """Check the share of bad rows once more. Far fewer rows are now enough to judge by."""
        self._judge(_ENOUGH_AT_THE_END)
        # Repeat the warning with the final counts, since the first has long scrolled away.
        doubt = self._missing_targets.doubt()
        if doubt is not None:
            log.warning("%s", doubt.message)

    def _check_missing_targets(self) -> None:
        """Stop, or warn once, if rows seem to lack their target by mistake.

        A topic is never stopped, since its rows cannot be corrected and a restart would loop.
        """
        doubt = self._missing_targets.doubt()
        if doubt is None:
            return
        if doubt.is_grave and not self._endless and self._options.max_rejected < 1:
            raise DataError(f"{doubt.message} To go on regardless, pass --max-rejected 1.")
        if not self._has_doubted:
            self._has_doubted = True
            log.warning("%s", doubt.message)

    def _judge(self, enough_rows: int) -> None:
        """Raise if the share of bad rows is too high, and there are `enough_rows` to say so."""
        rows = self._bad_rows + self._good_rows
        if self._bad_rows <= self._options.max_rejected * rows:
            if self._endless:
                self._bad_rows = 0
                self._good_rows = 0
                self._bad_messages = 0
            return
        has_enough_messages = self._bad_messages >= _ENOUGH_MESSAGES or not self._endless
        if rows >= enough_rows and has_enough_messages:
            raise DataError(
                f"Stopping, since {self._bad_rows:,} of the last {rows:,} rows were rejected. "
                f"{self._example} To go on regardless, pass --max-rejected 1."
            )
