"""Topics in memory, with timestamps and late labels, and a source that stands in for Kafka's."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from online_sqn.batch import Batch, Fault, Reason, concatenate
from online_sqn.sources.base import Chunk, Source
from online_sqn.sources.kafka.offsets.skips import skipped_between
from online_sqn.sources.omitted_rows import is_skipped
from online_sqn.store.cursor import Cursor
from online_sqn.store.omissions import OffsetRange, Omissions

WAIT = 150
MOST_EVENTS = 40
"""A float holds the sum of their tags exactly."""
WIDTH = 5
"""The model has four inputs, and a wide row would add two."""
PAST_A_LIMIT = ("width", "magnitude", "message size", "id length")
YEAR = 365 * 86_400
_CLEAN_EVENTS = 8
_TOO_LARGE = Fault(Reason.TOO_LARGE, "it is too large.", b"?")


@dataclass
class Event:
    """A row and its label. Its tag is a power of two, so sums say which were learned."""

    number: int
    partition: int
    a: float
    y: float | None
    customer: str
    past_limit: str | None = None
    places: tuple = ()
    """The partition, offset and timestamp of each of its records."""
    is_misdated: bool = False

    @property
    def tag(self):
        return 1 << self.number

    def is_omitted(self, omissions, excluded):
        times = np.array([stamp for _, _, stamp in self.places])
        is_at_a_skipped_offset = any(
            (partition, True) == (each.partition, each.start <= offset < each.stop)
            for partition, offset, _ in self.places
            for each in omissions.offsets
        )
        is_excluded = self.customer in excluded
        return is_excluded or is_at_a_skipped_offset or is_skipped(times, omissions.times).any()


class Topics:
    """Without a join there is one topic, of labelled rows. With one, labels may have their own."""

    def __init__(self, random, now, *, is_joined, has_default, limits, strays):
        self._random = random
        self._now = now
        self._limits = limits
        self._strays = strays
        self._skew = 0
        self.is_joined = is_joined
        self.has_default = has_default
        self.names = ("rows", "labels")[: random.choice([1, 2]) if is_joined else 1]
        self.partitions = random.randint(1, 2)
        self.records = {f"{t}/{n}": [] for t in self.names for n in range(self.partitions)}
        self._strayed = {name: [] for name in self.records}
        self.events = []
        self.drawn = set()
        self.shares = {}
        """The partition numbers that the group gives each member now."""
        self._unlabelled = []

    def append(self, *, is_clean=False):
        """Send the labels of the earlier rows, and one more row."""
        self.send_labels(is_clean=is_clean)
        random = self._random
        number = len(self.events)
        is_clean = is_clean or number < _CLEAN_EVENTS
        a = random.gauss(0, 1)
        event = Event(number, number % self.partitions, a, a + random.gauss(5, 1), f"c{number % 3}")
        if not is_clean and self.has_default and random.random() < 0.3:
            event.y = None
        if not is_clean and self._limits and random.random() < 0.15:
            event.past_limit = random.choice(self._limits)
            self.drawn.add(event.past_limit)
        self.events.append(event)
        # Nothing could tell a stray from a pause if the clock went wrong just after it.
        may_go_wrong = not (is_clean or any(each.is_misdated for each in self.events[-7:]))
        if "a year ahead for good" in self._strays and may_go_wrong and random.random() < 0.1:
            self.drawn.add("a year ahead for good")
            self._skew = YEAR
        self._send("rows", event, self._row(event), self._skew or self._stray(is_clean))
        if self.is_joined and event.y is not None:
            self._unlabelled.append(event)

    def send_labels(self, *, is_clean=False):
        for event in self._unlabelled:
            label = _batch({"y": event.y}, {"id": f"k{event.number}"})
            skew = self._skew if len(self.names) == 1 else 0
            stray = self._stray(is_clean or event.number < _CLEAN_EVENTS)
            self._send(self.names[-1], event, label, skew or stray)
        self._unlabelled = []

    def rebalance(self, members, random):
        self.shares = {member: set() for member in members}
        for number in range(self.partitions) if members else ():
            self.shares[random.choice(members)].add(number)

    def _stray(self, is_clean):
        kinds = [kind for kind in self._strays if kind.startswith("a stray")]
        if is_clean or not kinds or self._random.random() > 0.12:
            return 0
        kind = self._random.choice(kinds)
        self.drawn.add(kind)
        return YEAR if "year" in kind else 330

    def _row(self, event):
        numbers = {"a": 1e200 if event.past_limit == "magnitude" else event.a, "tag": event.tag}
        value = f"v{event.number}" if event.past_limit == "width" else "usual"
        texts = {"p": value, "q": value, "customer": event.customer}
        if self.is_joined:
            texts["id"] = "k" * 2000 if event.past_limit == "id length" else f"k{event.number}"
        else:
            numbers["y"] = event.y
        faults = {0: _TOO_LARGE} if event.past_limit == "message size" else {}
        return replace(_batch(numbers, texts), faults=faults)

    def _send(self, topic, event, batch, skew):
        name = f"{topic}/{event.partition}"
        records = self.records[name]
        # Where most of a partition's latest timestamps are wrong, nothing tells which are.
        if skew != self._skew and sum(self._strayed[name][-4:]) >= 2:
            skew = 0
        self._strayed[name].append(skew not in (0, self._skew))
        stamp = self._now() + skew
        event.places += ((name, len(records), stamp),)
        event.is_misdated |= bool(skew)
        records.append((stamp, replace(batch, positions=np.array([len(records)]))))


def _batch(numbers, texts):
    cells = np.array([list(numbers.values())], float)
    return Batch(tuple(numbers), cells, {name: pa.array([text]) for name, text in texts.items()})


class TopicSource(Source):
    def __init__(self, topics, scheduler, random, *, group, until_end, skip, **_):
        self._topics = topics
        self._scheduler = scheduler
        self._random = random
        self._member = scheduler.current if group else None
        self._ends = (
            {name: len(each) for name, each in topics.records.items()} if until_end else None
        )
        self._omissions = Omissions(offsets=tuple(map(_offset_range, skip)))
        self._cursors = {}
        self._has_polled = False

    @property
    def is_live(self):
        return self._ends is None

    def skipped_offsets(self):
        return self._omissions

    def pass_over(self, omissions):
        self._omissions = omissions

    def head(self, rows, give_up):
        self._scheduler.step()
        found = [
            (offset, batch)
            for name in self._topics.records
            for offset, stamp, batch in self._wanted(name, 0, self._end(name))
            if not is_skipped(np.array([stamp]), self._omissions.times)[0]
        ]
        return concatenate([batch for _, batch in sorted(found, key=lambda each: each[0])[:rows]])

    def poll(self, ledger):
        self._scheduler.step()
        self._follow_the_group(ledger)
        self._has_polled = True
        chunks = []
        for name, cursor in self._cursors.items():
            stop = min(cursor.offset + self._random.choice([0, 2, 8, 40]), self._end(name))
            if stop > cursor.offset:
                wanted = self._wanted(name, cursor.offset, stop)
                skipped = skipped_between(cursor, stop, self._skips(name))
                self._cursors[name] = Cursor(stop, skipped=skipped)
                batch = concatenate([batch for _, _, batch in wanted])
                times = np.array([stamp for _, stamp, _ in wanted])
                chunks.append(Chunk(name, batch, self._cursors[name], times))
        if not chunks:
            self._scheduler.current.frozen_until = self._scheduler.steps + 8
        return chunks

    def lag(self):
        records = self._topics.records
        return {name: len(records[name]) - cursor.offset for name, cursor in self._cursors.items()}

    def ended(self):
        ends = self._ends or {}
        return {n for n, cursor in self._cursors.items() if cursor.offset >= ends.get(n, np.inf)}

    def drained(self):
        return self._has_polled and not self.is_live and self.ended() == self._cursors.keys()

    def finished(self, ledger):
        return self.drained()

    def locate(self, partition, position):
        return f"{partition}, offset {position}"

    def close(self):
        pass

    def _follow_the_group(self, ledger):
        # A member that the group has dropped is a zombie: it reads on as if nothing had happened.
        held = {int(name.rpartition("/")[2]) for name in self._cursors}
        every = range(self._topics.partitions)
        numbers = every if self._member is None else self._topics.shares.get(self._member, held)
        share = {f"{topic}/{number}" for topic in self._topics.names for number in numbers}
        if lost := sorted(self._cursors.keys() - share):
            ledger.release(lost)
            self._cursors = {name: each for name, each in self._cursors.items() if name in share}
        if gained := sorted(share - self._cursors.keys()):
            cursors = ledger.claim(gained)
            self._cursors |= {name: cursors.get(name, Cursor(0)) for name in gained}
            self._scheduler.note(f"reads from { {n: c.offset for n, c in self._cursors.items()} }")

    def _end(self, name):
        return len(self._topics.records[name]) if self._ends is None else self._ends[name]

    def _skips(self, name):
        own = (each for each in self._omissions.offsets if each.partition == name)
        return [range(each.start, each.stop) for each in own]

    def _wanted(self, name, start, stop):
        skips = self._skips(name)
        offsets = (at for at in range(start, stop) if not any(at in skip for skip in skips))
        return [(offset, *self._topics.records[name][offset]) for offset in offsets]


def _offset_range(text):
    partition, _, offsets = text.partition(":")
    first, _, last = offsets.partition("-")
    return OffsetRange(partition, "", int(first), int(last) + 1)
