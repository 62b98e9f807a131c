"""Progress on standard error: a bar on a terminal, plain lines elsewhere."""

import contextlib
import sys
from collections.abc import Iterator

from melanozoo.model.run import Progress
from melanozoo.phrases import printable


class Console:
    def __init__(self, quiet: bool = False) -> None:
        self.quiet = quiet

    def say(self, message: str) -> None:
        if not self.quiet:
            print(printable(message), file=sys.stderr, flush=True)

    @contextlib.contextmanager
    def bar(self, task: str) -> Iterator[Progress]:
        if self.quiet or not sys.stderr.isatty():
            yield self._lines(task)
            return
        import rich.console
        import rich.progress

        terminal = rich.console.Console(stderr=True)
        with rich.progress.Progress(console=terminal, redirect_stdout=False) as shown:
            bar = shown.add_task(task, total=1)

            def advance(fraction: float, /, count: str = "") -> None:
                shown.update(bar, completed=fraction, description=task + _in_brackets(count))

            yield advance
            advance(1)

    def _lines(self, task: str) -> Progress:
        said = 0

        def advance(fraction: float, /, count: str = "") -> None:
            nonlocal said
            if (fifths := int(5 * fraction)) > said:
                said = fifths
                self.say(f"{task}: {20 * fifths}%{_in_brackets(count)}")

        return advance


def _in_brackets(count: str) -> str:
    return f" ({count})" if count else ""
