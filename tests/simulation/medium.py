"""An in-memory medium on which any request can go wrong."""

from collections import Counter, deque
from functools import partialmethod

from online_sqn.store.media.base import MediumError, joined
from online_sqn.store.media.memory import MemoryBlobs

FAULTS = ("crash before", "crash after", "conflict", "lost reply", "slow reply")
ANOMALIES = ("stale read", "late write")
"""These break the store's assumptions. They may cost a replay, and must not cost exactness."""

_WRITES = ("create", "replace", "delete")


class FaultyMedium:
    location = "(simulation)"

    def __init__(self, scheduler, random, faults, rate):
        self.files = MemoryBlobs(self.location)
        self.faults, self.rate = faults, rate
        self.injected = Counter()
        self.on_write = lambda operation, name: None
        self._scheduler, self._random = scheduler, random
        self._answers = {}
        self._in_flight = deque()

    def _request(self, operation, name, *data):
        scheduler, process = self._scheduler, self._scheduler.current
        scheduler.step()
        fault = self._draw(operation)
        scheduler.note(f"{operation} {name}{f' [{fault}]' if fault else ''}")
        if fault == "crash before":
            process.killed = True
            scheduler.step()
        if fault == "late write":
            self._in_flight.append((operation, name, *map(joined, data)))
        if fault in ("conflict", "late write"):
            raise MediumError(f"Cannot {operation} {name}: {fault}.")
        answer = self._apply(operation, name, *data)
        if operation not in _WRITES:
            earlier = self._answers.setdefault((operation, name), deque(maxlen=8))
            earlier.append(answer)
            answer = self._random.choice(earlier) if fault == "stale read" else answer
        if fault == "lost reply":
            raise MediumError(f"Cannot {operation} {name}: {fault}.")
        if fault in ("crash after", "slow reply"):
            process.killed |= fault == "crash after"
            process.frozen_until = scheduler.steps + self._random.randrange(200)
            scheduler.step()
        return answer

    read = partialmethod(_request, "read")
    exists = partialmethod(_request, "exists")
    sizes = partialmethod(_request, "sizes")
    create = partialmethod(_request, "create")
    replace = partialmethod(_request, "replace")
    delete = partialmethod(_request, "delete")

    def tidy(self, folder):
        pass

    def land_late_write(self):
        """Apply a write whose sender has been told that it failed. Returns whether one was left."""
        if not self._in_flight:
            return False
        request = self._in_flight.popleft()
        self._scheduler.note(f"(lands late: {request[0]} {request[1]})")
        self._apply(*request)
        return True

    def _draw(self, operation):
        # Writes are few, and are where a fault can do harm.
        is_write = operation in _WRITES
        if not self.faults or self._random.random() >= self.rate * (4 if is_write else 1):
            return None
        fault = self._random.choice(self.faults)
        if fault == ("stale read" if is_write else "late write"):
            return None
        self.injected[fault] += 1
        return fault

    def _apply(self, operation, name, *data):
        answer = getattr(self.files, operation)(name, *data)
        if operation in _WRITES and answer is not False:
            self.on_write(operation, name)
        return answer
