"""Threads of which one runs at a time, in an order and under a clock that a seed decides."""

import sys
import threading
import time
import uuid
from contextlib import contextmanager
from random import Random
from types import SimpleNamespace


class Killed(BaseException):
    """Not an Exception, so that the code under test cannot handle it."""


class Process:
    def __init__(self, name):
        self.name = name
        self.turn = threading.Semaphore(0)
        self.frozen_until = 0
        self.killed = False


class Scheduler:
    """`between_steps` is called before each step, and may start, freeze or kill processes."""

    def __init__(self, random, stickiness, between_steps, most_steps):
        self.steps = 0
        self.processes = []
        self.current = None
        self.trace = []
        self._random, self._stickiness = random, stickiness
        self._between_steps, self._most_steps = between_steps, most_steps
        self._ended = threading.Semaphore(0)
        self._failure = None

    def start(self, name, function):
        process = Process(name)
        self.processes.append(process)
        threading.Thread(target=self._live, args=(process, function), daemon=True).start()
        return process

    def run(self):
        """Until every process has ended. Raises the first exception that one of them raised."""
        self._hand_over()
        self._ended.acquire()
        if self._failure:
            raise self._failure

    def step(self):
        """Let others run. A killed process gets no further, however it tries to clean up."""
        process = self.current
        if not process.killed:
            self.steps += 1
            assert self.steps < self._most_steps, "the workers make no progress"
            self._between_steps()
            if process.frozen_until > self.steps or self._random.random() > self._stickiness:
                self._hand_over()
                process.turn.acquire()
        if process.killed:
            raise Killed

    def note(self, event):
        self.trace.append(f"{self.steps} {self.current.name}: {event}")

    def _live(self, process, function):
        process.turn.acquire()
        try:
            if not process.killed:
                function()
        except Killed:
            pass
        except BaseException as error:
            self._failure = self._failure or error
        self.processes.remove(process)
        for other in self.processes if self._failure else ():
            other.killed = True
        self._hand_over()

    def _hand_over(self):
        if not self.processes:
            self._ended.release()
            return
        awake = [process for process in self.processes if process.frozen_until <= self.steps]
        self.current = self._random.choice(awake or self.processes)
        self.current.turn.release()

    @contextmanager
    def in_control(self):
        """Give the package's modules a clock that counts steps, and seeded UUIDs."""
        names = Random(self._random.random())
        clock = {
            "monotonic": lambda: float(self.steps),
            "perf_counter": lambda: float(self.steps),
            "time": lambda: 1.7e9 + self.steps,
            "time_ns": lambda: (17 * 10**8 + self.steps) * 10**9,
            "sleep": lambda _: self.step(),
        }
        fake_uuid = SimpleNamespace(uuid4=lambda: uuid.UUID(int=names.getrandbits(128)))
        with replaced(time=SimpleNamespace(**vars(time) | clock), uuid=fake_uuid):
            yield


@contextmanager
def replaced(**values):
    """Set those globals in each of the package's modules that has or has imported them."""
    modules = [vars(m) for name, m in list(sys.modules.items()) if name.startswith("online_sqn.")]
    saved = [(found, name, found[name]) for name in values for found in modules if name in found]
    assert {name for _, name, _ in saved} == values.keys(), "a name has changed"
    for found, name, _ in saved:
        found[name] = values[name]
    try:
        yield
    finally:
        for found, name, value in saved:
            found[name] = value
