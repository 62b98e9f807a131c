"""A task for each cell, on the run's cores or its cluster, and kept in case of an interruption."""

import contextlib
import functools
import pickle
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from melanozoo.engines.workers import Failure, Workers
from melanozoo.errors import InputError, SamplingError
from melanozoo.model import Run

Result = TypeVar("Result")


class CellWorkers(Workers):
    def __init__(self, labels: Sequence[str], run: Run) -> None:
        further = min(run.jobs, len(labels)) - 1
        super().__init__(further, run.scheduler if labels[1:] else None, and_here=True)
        self._labels, self._passes = labels, 0

    def each(
        self, tasks: Mapping[int, Callable[[Run], Result]], run: Run, done: str
    ) -> dict[int, Result]:
        """By cell. A task has a seed of its own, so its draws are the same wherever it runs."""
        self._passes += 1
        found = {cell: own for cell in tasks if (own := self._kept(cell, run)) is not None}
        if found:
            run.say(f"Taking up {len(found):,} of {len(tasks):,} cells from an interrupted run.")
        waiting = {
            str(cell): functools.partial(task, run.for_a_worker(self._passes, cell))
            for cell, task in tasks.items()
            if cell not in found
        }
        running: Any = self.run(waiting)
        with contextlib.closing(running):
            for key, result in running:
                if isinstance(result, Failure):
                    error = InputError if result.bad_input else SamplingError
                    raise error(f"Cell {self._labels[int(key)]!r}: {result.message}")
                found[int(key)] = result
                self._keep(int(key), result, run)
                run.progress(
                    len(found) / len(tasks), f"{len(found):,} of {len(tasks):,} cells {done}"
                )
        return {cell: found[cell] for cell in tasks}

    def _keep(self, cell: int, result: object, run: Run) -> None:
        if run.checkpoints is not None:
            with contextlib.suppress(OSError):  # a full cache must not cost the fit
                run.checkpoints.mkdir(exist_ok=True)
                (run.checkpoints / self._name(cell)).write_bytes(pickle.dumps(result))

    def _kept(self, cell: int, run: Run) -> Any:
        if run.checkpoints is None:
            return None
        try:
            return pickle.loads((run.checkpoints / self._name(cell)).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):  # not there, or cut short
            return None

    def _name(self, cell: int) -> str:
        return f"pass{self._passes}-cell{cell}.pickle"
