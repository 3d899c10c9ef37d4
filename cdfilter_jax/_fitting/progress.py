"""The bar that counts a fit's runs or a posterior's draws, and says what they are for."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm


class Progress:
    """Outside `showing`, or unless it is `shown`, its methods do nothing."""

    def __init__(self, shown: bool) -> None:
        self._shown = shown
        self._bar: Any = None
        self._score = ""

    @contextmanager
    def showing(
        self, task: str, *, after: float = 0, total: int | None = None, unit: str = " runs"
    ) -> Iterator[None]:
        """Show a bar for the task, once it has lasted `after` seconds."""
        options = {"unit": unit, "mininterval": 0.5, "delay": after, "disable": not self._shown}
        with tqdm(desc=task, total=total, **options) as self._bar:
            try:
                yield
            finally:
                self._bar, self._score = None, ""

    def count(self, done: int = 1) -> None:
        """Count so many more runs or draws."""
        if self._bar is not None:
            self._bar.update(done)

    def score(self, text: str) -> None:
        """Say how far the search has come."""
        self._score = text
        if self._bar is not None:
            self._bar.set_postfix_str(text, refresh=False)

    @contextmanager
    def phase(self, text: str) -> Iterator[None]:
        """Say what is being done for a while."""
        if self._bar is not None:
            self._bar.set_postfix_str(", ".join(filter(None, [self._score, text])))
        yield
        self.score(self._score)
