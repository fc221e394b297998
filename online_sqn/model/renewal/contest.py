"""Trying for a new generation, and deciding how much of the past it keeps.

The newest rows decide, since no entry has seen them. There are three kinds of memory, and each
must earn its place against the one before:

1. The whole past, with all rows alike.
2. The whole past, with the newest rows counting most.
3. Only the rows since some point. This must beat a network that was trained on the past too, so
   the past is dropped only if no network can fit it together with the present.
"""

from __future__ import annotations

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace

from online_sqn.features.layers.network import OnProgress, Pace
from online_sqn.features.layers.renewal import Memory, Renewal
from online_sqn.features.losses.table import DEFAULT_REGRESSION_LOSS
from online_sqn.features.spec import Spec
from online_sqn.model.growth.loss_choice import announce_loss, are_amounts
from online_sqn.model.model import Model
from online_sqn.model.renewal import schedule
from online_sqn.model.renewal.alarm import latest_losses, usual_loss
from online_sqn.model.renewal.beginning import generation_of
from online_sqn.model.renewal.entries import Entry, Losses, entries_of
from online_sqn.model.renewal.id_memory import id_memory
from online_sqn.model.renewal.order import inputs_have_moved, is_sorted_by_target
from online_sqn.model.renewal.pool import Pool
from online_sqn.model.renewal.retraining import retrained

log = logging.getLogger(__name__)

# The shares of the loss that an entry must gain.
_TO_REPLACE = 0.002
_TO_FAVOUR_THE_NEWEST = 0.02
_TO_FORGET = 0.05
_TO_FORGET_OTHER_INPUTS = 0.3
"""Also beside ids or words. Entries are judged without those, so a short memory gains by standing
in for them, and the whole model would not."""
_TO_FORGET_UNTRIED = 0.5
"""With this gain from forgetting, it is not worth training a network on the past as well."""


def spec_after_contest(
    spec: Spec, shards: Sequence[Model], clock: int, *, alarmed: bool, on_progress: OnProgress
) -> Spec:
    """The spec with a new generation if one does better, and with the next trial scheduled."""
    pool = Pool.of(spec, shards, clock, alarmed=alarmed)
    if not (len(pool.trained) and len(pool.newest)):
        return _unchanged(spec, shards, clock, alarmed)
    is_sorted = is_sorted_by_target(pool)
    if is_sorted and any(shard.sums.sparse for shard in shards):
        # Ids would keep residuals that only say which class came next.
        return _unchanged(spec, shards, clock, alarmed)

    changed = _with_squared_loss(spec, pool, on_progress)
    if changed is not None:
        winner, gain = changed, 0.0
        # The sparse block's sums are on the scale of the old loss.
        memory = Memory(winner.first_row, id_share=0.0)
    else:
        contest = _Contest(spec, pool, on_progress)
        winner, gain = contest.for_sorted_rows() if is_sorted else contest.for_a_stream()
        memory = id_memory(spec, shards, pool, winner)
    if not gain and memory.id_share == 1 and not pool.frees_labels:
        return _unchanged(spec, shards, clock, alarmed)

    has_trained = winner.spec is not spec
    trained_until = pool.trained_until if has_trained else spec.renewal.generation.trained_until
    found = winner.newest.mean
    renewal = replace(
        schedule.after_trial(spec.renewal, clock, gain if memory.id_share == 1 else 1, alarmed),
        generation=generation_of(winner.fit, clock, trained_until, memory),
        usual_loss=found if changed else usual_loss(spec.renewal, shards, clock, found),
    )
    state = spec.layer_state.next_generation(clock).tried_at(clock)
    _announce(winner.spec, state.generation, clock, gain, memory, alarmed)
    announce_loss(spec, winner.spec)
    return replace(winner.spec, fence=pool.fence, layer_state=replace(state, renewal=renewal))


def _with_squared_loss(spec: Spec, pool: Pool, on_progress: OnProgress) -> Entry | None:
    """A new start, if "auto" has chosen a log link and negative targets have become common."""
    if not (spec.settings.chooses_loss and spec.loss.needs_offset):
        return None
    if are_amounts(pool.rows) or not (pool.rows.targets < 0).any():
        return None
    squared = replace(spec, chosen_loss=DEFAULT_REGRESSION_LOSS, offset=None)
    trained = retrained(squared, pool, 0, Pace.RELEARNING, on_progress)
    entries = entries_of(trained or squared, pool, ())
    return entries.get(0, entries[None])


class _Contest:
    """Each method returns the winner, and the share of the loss that it gains. 0 keeps the old."""

    def __init__(self, spec: Spec, pool: Pool, on_progress: OnProgress) -> None:
        self._spec = spec
        self._pool = pool
        self._on_progress = on_progress
        self._first_row = spec.renewal.generation.memory.first_row
        self._cuts = _cuts(pool, self._first_row)
        self._own = entries_of(spec, pool, self._cuts)
        self._in_use = self._own.get(self._first_row, self._own[None])

    def for_sorted_rows(self) -> tuple[Entry, float]:
        # Each new class changes the function that the network is to learn.
        trained = self._trained(None, (), Pace.RELEARNING)
        return self._against_the_one_in_use(_best_overall([self._own, trained]), overall=True)

    def for_a_stream(self) -> tuple[Entry, float]:
        have_moved = inputs_have_moved(self._pool, self._spec)
        short = _best_on_newest([self._own], self._cuts)
        if short and not have_moved and self._gains(short, self._own[0], _TO_FORGET_UNTRIED):
            short = self._forgetting(short, Pace.RELEARNING)
            return self._against_the_one_in_use(short, overall=False)

        long = self._keeping_the_past()
        if short and (self._first_row or self._gains(short, self._own[0], _TO_FAVOUR_THE_NEWEST)):
            short = self._forgetting(short, Pace.REFINING)
            if self._first_row and not have_moved:
                is_better = short.newest.mean < long.newest.mean
            else:
                has_ids = self._pool.rows.sparse is not None
                needed = _TO_FORGET_OTHER_INPUTS if have_moved or has_ids else _TO_FORGET
                is_better = self._gains(short, long, needed)
            if is_better:
                return self._against_the_one_in_use(short, overall=False)
        # The past helps, so it judges too. But it could only flatter a return to the past.
        has_drifted = long.first_row is not None or self._first_row is not None
        regains_other_inputs = have_moved and bool(self._first_row)
        return self._against_the_one_in_use(long, overall=regains_other_inputs or not has_drifted)

    def _keeping_the_past(self) -> Entry:
        layers = [self._own, self._trained(0, ())]
        even = _best_overall(layers)
        recent = _best_on_newest(layers, [0])
        return recent if recent and self._gains(recent, even, _TO_FAVOUR_THE_NEWEST) else even

    def _forgetting(self, untrained: Entry, pace: Pace) -> Entry:
        trained = self._trained(untrained.first_row, self._cuts, pace)
        return _best_on_newest([self._own, trained], self._cuts) or untrained

    def _trained(
        self, first_row: int | None, cuts: Sequence[int], pace: Pace = Pace.REFINING
    ) -> dict[int | None, Entry]:
        spec = retrained(self._spec, self._pool, first_row, pace, self._on_progress)
        return {} if spec is None else entries_of(spec, self._pool, cuts)

    def _gains(self, entry: Entry, other: Entry, share: float) -> bool:
        """The gain must last, for the first judged rows are near copies of the last trained."""
        later = entry.newest.parts(2)[-1]
        lasts = later.beat(other.newest.parts(2)[-1], share, standard_errors=1)
        return lasts and entry.newest.beat(other.newest, share, standard_errors=2)

    def _against_the_one_in_use(self, entry: Entry, *, overall: bool) -> tuple[Entry, float]:
        def losses(of: Entry) -> Losses:
            return of.overall if overall else of.newest

        if not losses(entry).beat(losses(self._in_use), _TO_REPLACE, standard_errors=1):
            return self._in_use, 0.0
        return entry, 1 - losses(entry).mean / losses(self._in_use).mean


def _cuts(pool: Pool, first_row: int | None) -> list[int]:
    """The stamps at which a memory might begin: the present one, and others ever further back."""
    cuts = [first_row] if first_row else []
    span = max(pool.renewal.check_rows // 4, 1)
    oldest = pool.renewal.sampled_from
    # Rows that are much older than the sample is large have little weight in any of these.
    while pool.trained_until - span > oldest and span <= 2 * pool.renewal.capacity:
        cuts.append(pool.trained_until - span)
        span *= 2
    return cuts


def _best_on_newest(
    layers: Iterable[dict[int | None, Entry]], first_rows: Sequence[int]
) -> Entry | None:
    entries = [layer[first] for layer in layers for first in first_rows if first in layer]
    return min(entries, key=lambda entry: entry.newest.mean, default=None)


def _best_overall(layers: Iterable[dict[int | None, Entry]]) -> Entry:
    return min((layer[None] for layer in layers if layer), key=lambda entry: entry.overall.mean)


def _unchanged(spec: Spec, shards: Sequence[Model], clock: int, alarmed: bool) -> Spec:
    renewal: Renewal = schedule.after_trial(spec.renewal, clock, 0.0, alarmed)
    losses = latest_losses(shards, clock - renewal.check_rows)
    if losses is not None:
        renewal = replace(renewal, usual_loss=usual_loss(spec.renewal, shards, clock, losses.mean))
    log.info(
        "%sNo new hidden layer did better, so layer %d stays. The next trial is in %s rows.",
        _CAUSE[alarmed],
        spec.layer_state.generation,
        f"{renewal.interval:,}",
    )
    return replace(spec, layer_state=replace(spec.layer_state.tried_at(clock), renewal=renewal))


_CAUSE = {False: "", True: "The error has risen. "}


def _announce(
    spec: Spec, generation: int, clock: int, gain: float, memory: Memory, alarmed: bool
) -> None:
    if memory.first_row is None:
        kept = "It keeps the whole past."
    elif memory.first_row:
        kept = f"It forgets all but the latest {clock - memory.first_row:,} rows."
    else:
        kept = "It keeps the past, and favours the latest rows."
    ids = " The past of ids and words fades." if memory.id_share < 1 else ""
    log.info(
        "%sHidden layer %d, at %s rows, has %.1f%% less %s on unseen rows. %s%s",
        _CAUSE[alarmed],
        generation,
        f"{clock:,}",
        100 * gain,
        "deviance" if spec.loss.needs_offset else "squared error",
        kept,
        ids,
    )
