"""A progress bar that appears only once a job has proved to be long."""

import time
from importlib.util import find_spec
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import rich.progress

_PATIENCE = 1.0


class Progress:
    """Counts towards ``total``, on standard error or in the notebook."""

    def __init__(self, description: str, total: int, show: bool = True) -> None:
        self._description, self._total, self._show = description, total, show
        self._done, self._started = 0, time.monotonic()
        self._bar: rich.progress.Progress | None = None

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def advance(self, count: int = 1) -> None:
        self._done += count
        if self._bar is None and self._show and time.monotonic() - self._started > _PATIENCE:
            from rich import console, progress

            screen = console.Console(stderr=True)
            shown = screen.is_terminal or (screen.is_jupyter and find_spec("ipywidgets"))  # There it is a widget.
            self._bar = progress.Progress(console=screen, transient=True, disable=not shown)
            self._task = self._bar.add_task(self._description, total=self._total)
            self._bar.start()
        if self._bar is not None:
            self._bar.update(self._task, completed=self._done)
