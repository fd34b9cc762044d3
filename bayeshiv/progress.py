"""Show that a long call is still at work, and how far it has come."""

from __future__ import annotations

import threading
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

#: A call that ends within this many seconds prints nothing.
PATIENCE = 3.0


@dataclass
class _Status:
    """What is running, from the user's call down to its current step."""

    steps: list[str] = field(default_factory=list)
    done: threading.Event = field(default_factory=threading.Event)
    #: Whether a step is drawing a bar of its own.
    hidden: bool = False

    def show_until_done(self) -> None:
        began, bar = time.monotonic(), None
        while not self.done.wait(1 if bar else PATIENCE):
            from tqdm import tqdm

            line = f"{': '.join(self.steps[:3])} … {time.monotonic() - began:.0f} s"
            if self.hidden and bar:
                bar.close()
                bar = None
            elif bar:
                bar.set_description_str(line)
            elif not self.hidden:
                bar = tqdm(total=1, desc=line, bar_format="{desc}", leave=False)
        if bar:
            bar.close()


_STATUS: ContextVar[_Status | None] = ContextVar("status", default=None)


@contextmanager
def working(label: str, shown: bool = True) -> Iterator[None]:
    """A context or decorator for work that may be slow. Work inside it shares its one line on stderr.

    With `shown` false, nothing inside it prints: it draws a bar of its own, or the user asked for none.
    """
    outer = _STATUS.get()
    status = outer or _Status()
    was_hidden, status.hidden = status.hidden, status.hidden or not shown
    ticker = threading.Thread(target=status.show_until_done, daemon=True) if outer is None and shown else None
    token = _STATUS.set(status)
    status.steps.append(label)
    if ticker:
        ticker.start()
    try:
        yield
    finally:
        if ticker:
            status.done.set()
            ticker.join()
        status.steps.pop()
        status.hidden = was_hidden
        _STATUS.reset(token)


def counted[T](items: Collection[T], noun: str) -> Iterator[T]:
    """The items, with "row 3 of 12" on the line of the work that they belong to."""
    steps = (_STATUS.get() or _Status([""])).steps
    place = len(steps) - 1
    label = steps[place]
    for number, item in enumerate(items, 1):
        steps[place] = f"{label} ({noun} {number} of {len(items)})" if len(items) > 1 else label
        yield item
    steps[place] = label
