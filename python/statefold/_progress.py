"""Telling the user about slow work, on stderr, and keeping that work open to Ctrl-C."""

import os
import sys
import threading
import time
from collections.abc import Callable
from typing import Self

#: Seconds before any progress is shown, and between the lines of a log.
PATIENCE, LOG_INTERVAL = 1.0, 10.0
#: Large models hold their matrices on the stack. Only the pages that are touched cost memory.
STACK_BYTES = 256 << 20

_starting = threading.Lock()


def say(text: str, end: str = "\n") -> None:
    if not os.environ.get("STATEFOLD_QUIET") and sys.stderr is not None:
        print(text, end=end, file=sys.stderr, flush=True)


class Progress:
    """One line, which is rewritten in a terminal or a notebook, and repeated now and then in a log."""

    def __init__(self, activity: str) -> None:
        self.activity, self.done, self.total = activity, 0, 0
        self.is_stopped = False
        self._started = time.monotonic()
        self._due, self._width = PATIENCE, 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._width:
            say("\r" + " " * self._width, end="\r")

    def show(self) -> None:
        seconds = time.monotonic() - self._started
        if seconds < self._due:
            return
        count = f"{self.done} of at most {self.total}, " if self.total else ""
        line = f"statefold: {self.activity}: {count}{seconds:.0f} s"
        if "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty()):
            say("\r" + line.ljust(self._width), end="")
            self._due, self._width = seconds + 0.2, len(line)
        else:
            say(line)
            self._due = seconds + LOG_INTERVAL

    def note(self, _: object, done: int, total: int) -> bool:
        """The library's callback."""
        self.done, self.total = done, total
        return self.is_stopped

    def wait_for(self, work: Callable[[], int]) -> int:
        """Runs native `work` on a thread, since Python handles no signal while this one is in a library.

        After Ctrl-C the work ends at its next report. Until then it keeps what it uses alive.
        """
        outcome: list[int | BaseException] = []
        ended = threading.Event()

        def run() -> None:
            try:
                outcome.append(work())
            except BaseException as error:
                outcome.append(error)
            ended.set()

        try:
            with _starting:
                usual = threading.stack_size(STACK_BYTES)
                try:
                    threading.Thread(target=run, name="statefold", daemon=True).start()
                finally:
                    threading.stack_size(usual)
            while not ended.wait(0.1):
                self.show()
        finally:
            self.is_stopped = True
        if isinstance(outcome[0], BaseException):
            raise outcome[0]
        return outcome[0]
