"""Plays a driver against a fixed list of bytes. Anything unexpected or left over fails."""

from collections import deque
from contextlib import contextmanager

from drivers import Bench, assemble
from drivers.sim import VirtualClock


class Script:
    """A transport. Each exchange is a message and its reply, which is empty for none."""

    def __init__(self, exchanges, clock):
        self.exchanges = deque(exchanges)
        self.unread = b""
        self.clock = clock

    def open(self, timeout_s):
        pass

    def close(self):
        pass

    def write(self, data):
        assert self.exchanges, f"unexpected {data!r}"
        expected, self.unread = self.exchanges.popleft()
        assert data == expected

    def read(self, timeout_s):
        data, self.unread = self.unread, b""
        if not data:
            self.clock.sleep(timeout_s)
        return data


def lines(text, command_end="\n", reply_end="\n"):
    """A line for each message, with ` -> ` before its reply."""
    exchanges = []
    for line in text.strip().splitlines():
        command, arrow, reply = line.strip().partition(" -> ")
        reply += reply_end * bool(arrow)
        exchanges.append(((command + command_end).encode("latin-1"), reply.encode("latin-1")))
    return exchanges


def frames(text):
    """The same, in hexadecimal."""
    return [tuple(map(bytes.fromhex, line.split("->"))) for line in text.strip().splitlines()]


@contextmanager
def playing(bench, scripts):
    """Yield the bench's instruments. `scripts` has the exchanges by place; others stay silent."""
    clock = VirtualClock()
    transports = {place: Script(exchanges, clock) for place, exchanges in scripts.items()}

    class Links(dict):
        def __missing__(self, place):
            return lambda: transports.get(place) or Script([], clock)

    yield assemble(Bench.model_validate(bench), clock, Links())
    assert {place: list(each.exchanges) for place, each in transports.items()} == {
        place: [] for place in scripts
    }
