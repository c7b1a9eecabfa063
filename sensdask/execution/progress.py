"""Progress on standard error: a bar in a terminal or a notebook, and plain lines in a log."""

import html
import sys
import time
from collections.abc import Callable
from datetime import timedelta
from typing import Any

from sensdask.results.text import encodable

_FIRST_LINE_SECONDS = 2.0
_LONGEST_LINE_GAP = 300.0


class Progress:
    """Shows nothing. Its subclasses each suit one kind of display."""

    def __init__(self) -> None:
        self._start = time.monotonic()
        self.mirror: Callable[[float, str], None] | None = None  # a second place to show it

    def say(self, message: str) -> None:
        pass

    def advance(self, fraction: float, status: str) -> None:
        self.update(fraction, status)
        if self.mirror:
            self.mirror(fraction, self._line(fraction, status))

    def update(self, fraction: float, status: str) -> None:
        pass

    def close(self, summary: str | None) -> None:
        if summary:
            self.say(f"{summary} in {self._elapsed():.1f} s.")

    def _elapsed(self) -> float:
        return time.monotonic() - self._start

    def _line(self, fraction: float, status: str) -> str:
        return f"{int(100 * fraction):3d}%  {status}  {timedelta(seconds=int(self._elapsed()))}"


def choose_progress(shown: bool) -> Progress:
    if not shown:
        return Progress()
    ipython = sys.modules.get("IPython")
    if ipython and hasattr(ipython.get_ipython(), "kernel"):
        return _Notebook()
    return _Terminal() if sys.stderr.isatty() else _Log()


class _Log(Progress):
    """A line whenever the elapsed time has doubled, and at least every five minutes."""

    _due = _FIRST_LINE_SECONDS

    def say(self, message: str) -> None:
        print(encodable(message, sys.stderr.encoding), file=sys.stderr, flush=True)

    def update(self, fraction: float, status: str) -> None:
        elapsed = self._elapsed()
        if elapsed >= self._due:
            self._due = elapsed + min(elapsed, _LONGEST_LINE_GAP)
            self.say(self._line(fraction, status))


class _Terminal(_Log):
    _live: Any = None

    def say(self, message: str) -> None:
        if self._live:
            message = encodable(message, sys.stderr.encoding)
            self._live.console.print(message, markup=False, highlight=False, soft_wrap=True)
        else:
            super().say(message)

    def update(self, fraction: float, status: str) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        if self._live is None:
            console = Console(stderr=True)
            if console.is_dumb_terminal:
                return super().update(fraction, status)
            self._live = Live(
                console=console, auto_refresh=False, transient=True, redirect_stdout=False
            )
            self._live.start()
        row = Table.grid(padding=(0, 1))
        row.add_row(ProgressBar(1.0, fraction, width=20), Text(self._line(fraction, status)))
        self._live.update(row, refresh=True)

    def close(self, summary: str | None) -> None:
        if self._live:
            self._live.stop()
            self._live = None
        super().close(summary)


class _Notebook(_Log):
    """Plain HTML that is updated in place, which needs no widget extension."""

    _handle: Any = None

    def update(self, fraction: float, status: str) -> None:
        from IPython.display import display

        line = self._line(fraction, status)
        bar = f'<progress value="{fraction:.3f}"></progress> {html.escape(line)}'
        content = {"text/html": bar, "text/plain": line}
        if self._handle is None:
            self._handle = display(content, raw=True, display_id=True)
        else:
            self._handle.update(content, raw=True)

    def close(self, summary: str | None) -> None:
        if summary and self._handle:
            self.update(1.0, summary)
        else:
            super().close(summary)
