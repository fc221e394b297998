"""What must hold of each version, whatever an operator does. It is judged from the events alone."""

import numpy as np

from online_sqn.batch import Batch
from online_sqn.store.omissions import StoredOmissions
from online_sqn.store.store import Store
from tests.support.excluding import excluded_values

DEFAULT_LABEL = 0.0


class OperationChecks:
    """Sets of events are sums of their tags."""

    def __init__(self, topics, files):
        self._topics = topics
        self._files = files
        self._store = Store(files)
        self._tags_of_file = {}
        self._may_keep = 0
        """The omitted events that the present epoch may hold."""
        self._barred = 0
        self._rules = StoredOmissions(files).current
        self.newest = None
        self.learned = {}
        """By version."""

    def after_write(self, operation, name):
        folder, _, file = name.rpartition("/")
        if (operation, folder) == ("create", "shards"):
            self._tags_of_file[file] = self._files.read(name)
        if (operation, folder) == ("create", "snapshots"):
            snapshot = self._store.snapshot(int(file.partition(".")[0]))
            if self.newest is None or snapshot.version > self.newest.version:
                self._published(snapshot)
        if self.newest and operation == "delete":
            assert self.newest.version in self._store.versions(), "the newest version is gone"
            lost = [e.file for e in self.newest.shards.values() if not self._store.has(e)]
            assert not lost, f"the newest version names shards that are gone: {lost}"

    def omitted(self, omissions=None, *, surely=False):
        """By the store's rules, or else by those given. A wrong clock leaves room for doubt."""
        omissions = StoredOmissions(self._files).current if omissions is None else omissions
        excluded = excluded_values(omissions, "customer", ["c0", "c1", "c2"])
        return sum(
            event.tag
            for event in self._topics.events
            if event.is_omitted(omissions, excluded) and not (surely and event.is_misdated)
        )

    def at_the_end(self, pinned):
        good = sum(event.tag for event in self._topics.events if not event.past_limit)
        lacking = good & ~self.omitted() & ~self.learned[self.newest.version]
        assert not lacking, f"good rows are not learned: {self._named(lacking)}"
        if pinned:
            assert self._store.current().version == pinned, "the pin is lost"

    def _published(self, snapshot):
        before = self.newest
        self.newest = snapshot
        learned = sum(self._tags_in(entry, snapshot) for entry in snapshot.shards.values())
        self.learned[snapshot.version] = learned
        assert learned.bit_count() == snapshot.rows, "a row counts twice"
        events = [event for event in self._topics.events if event.tag & learned]
        assert not any(event.past_limit for event in events), "a row past a limit is learned"
        if events:
            _assert_fits(snapshot.predictor, events)
        if before is not None and snapshot.epoch == before.epoch:
            lost = self.learned[before.version] & ~learned & ~self.omitted()
            assert not lost, f"rows are lost: {self._named(lost)}"
        elif before is not None:
            assert snapshot.epoch > before.epoch, "a rewind has been undone"
            self._rules = StoredOmissions(self._files).current
            is_refit = snapshot.rewinds[-1].source == 0
            self._may_keep = 0 if is_refit else learned
        returned = learned & self.omitted(self._rules, surely=True) & ~self._may_keep
        assert not returned, f"omitted rows are back: {self._named(returned)}"
        if not self._topics.is_joined:
            self._assert_has_the_prefix(snapshot, learned)

    def _assert_has_the_prefix(self, snapshot, learned):
        offsets = {name: cursor.offset for name, cursor in snapshot.cursors.items()}
        read = sum(
            event.tag
            for event in self._topics.events
            if not event.past_limit and event.places[0][1] < offsets.get(event.places[0][0], 0)
        )
        assert not learned & ~read, "rows beyond the offsets are learned"
        lacking = read & ~learned & ~self.omitted()
        assert not lacking, f"rows before the offsets are lost: {self._named(lacking)}"

    def _tags_in(self, entry, snapshot):
        if not entry.rows:
            return 0
        if isinstance(self._tags_of_file[entry.file], bytes):
            spec = snapshot.predictor.spec
            sums = self._store.shard(entry, spec).sums
            mean = sums.input_means(spec)[sums.inputs.numbers["tag"]]
            self._tags_of_file[entry.file] = round(mean * sums.rows)
        return self._tags_of_file[entry.file]

    def _named(self, tags):
        return [event.number for event in self._topics.events if event.tag & tags]


def _assert_fits(predictor, events):
    """With no penalty, the fitted values are the projection of the targets, whatever the rank."""
    rows = np.array([(event.a, event.tag) for event in events], float)
    y = np.array([DEFAULT_LABEL if event.y is None else event.y for event in events])
    design = np.column_stack([np.ones(len(rows)), rows / np.abs(rows).max(axis=0)])
    expected = design @ np.linalg.lstsq(design, y)[0]
    found = predictor.predict(predictor.spec.schema.conform(Batch(("a", "tag"), rows))).values()
    assert np.allclose(found, expected, atol=1e-4), "a row has a wrong label"
