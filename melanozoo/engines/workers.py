"""Run many tasks, or NumPy chains: here, on local processes or on a Dask cluster."""

import contextlib
import functools
import importlib.util
import sys
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, FIRST_EXCEPTION, Executor, Future, wait
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before threads are limited)
from threadpoolctl import ThreadpoolController

from melanozoo.background import in_a_thread, repeating, worker_pool
from melanozoo.errors import InputError, SamplingError, import_extra
from melanozoo.model import Run

Result = TypeVar("Result")

# Neither matplotlib nor the Stan compiler may run in two threads of one Dask worker.
_ONE_AT_A_TIME = threading.RLock()
_WATCH_SECONDS = 2


@dataclass(frozen=True)
class Failure:
    message: str
    bad_input: bool = False


_DIED = Failure("The worker died on this fit, perhaps out of memory.")


def run_tasks(
    tasks: Mapping[str, Callable[[], Result]], jobs: int, scheduler: str | None = None
) -> Iterator[tuple[str, Result | Failure]]:
    with Workers(min(jobs, len(tasks)) if jobs > 1 else 0, scheduler) as workers:
        yield from workers.run(tasks)


class Workers(contextlib.ExitStack):
    """A cluster, or so many processes, which last from one set of tasks to the next.

    With neither, the tasks run here. With `and_here`, a thread of this process takes its share,
    which spares one process its imports, but dies with it.
    """

    def __init__(
        self, processes: int, scheduler: str | None = None, and_here: bool = False
    ) -> None:
        super().__init__()
        self._processes, self._scheduler, self._and_here = processes, scheduler, and_here
        self._pool: Executor | None = None

    def run(
        self, tasks: Mapping[str, Callable[[], Result]]
    ) -> Iterator[tuple[str, Result | Failure]]:
        """Yield each label with its task's result, as they finish."""
        if not tasks:
            return
        if self._scheduler is not None:
            yield from _on_cluster(tasks, self._scheduler)
        elif self._processes:
            yield from self._on_processes(tasks)
        else:
            yield from ((label, _attempt(task)) for label, task in tasks.items())

    def _on_processes(self, tasks: Mapping[str, Callable[[], Any]]) -> Iterator[tuple[str, Any]]:
        waiting = deque(tasks)
        while waiting:
            suspects: list[str] = []
            yield from self._until_a_worker_dies(tasks, waiting, suspects)
            # A death takes down the whole pool. Alone, each task shows whether it was the cause.
            for label in suspects:
                died: list[str] = []
                yield from self._until_a_worker_dies(tasks, deque([label]), died)
                if died:
                    yield label, _DIED

    def _until_a_worker_dies(
        self, tasks: Mapping[str, Callable[[], Any]], waiting: deque[str], lost: list[str]
    ) -> Iterator[tuple[str, Any]]:
        from loky import BrokenProcessPool

        self._pool = self._pool or self.enter_context(worker_pool(self._processes))
        running: dict[Future[Any], str] = {}
        here: Future[Any] | None = None
        try:
            while waiting or running:
                if waiting and self._and_here and here not in running:
                    here = in_a_thread(functools.partial(_attempt, tasks[waiting[0]]))
                    running[here] = waiting.popleft()
                # A task that is queued at the end would wait beside an idle worker.
                queued = self._processes * (len(waiting) > 4 * self._processes)
                while waiting and len(running) - (here in running) < self._processes + queued:
                    future = self._pool.submit(_attempt, tasks[waiting[0]])
                    running[future] = waiting.popleft()
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    result = future.result()
                    yield running.pop(future), result
        except BrokenProcessPool:
            lost.extend(running.values())
            self.close()
            self._pool, self._and_here = None, False


def one_blas_thread() -> contextlib.AbstractContextManager[Any]:
    """So that no number depends on the cores or the workers."""
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _attempt(task: Callable[[], Result]) -> Result | Failure:
    try:
        with _ONE_AT_A_TIME, one_blas_thread():
            return task()
    except (InputError, SamplingError) as error:
        return Failure(str(error), isinstance(error, InputError))
    except Exception as error:
        return Failure(f"{type(error).__name__}: {error}")


def _on_cluster(tasks: Mapping[str, Callable[[], Any]], address: str) -> Iterator[tuple[str, Any]]:
    distributed = import_extra("distributed", "--scheduler")
    try:
        client = distributed.Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}).",
            "Check the address, or leave out --scheduler to run on this machine.",
        ) from None
    with client, repeating(_warning_when_empty(client, address), _WATCH_SECONDS):
        # The scheduler unpickles every task. A lambda travels whole, so this one needs nothing.
        if not client.run_on_scheduler(lambda: bool(importlib.util.find_spec("melanozoo"))):
            raise InputError(
                f"The Dask scheduler at {address} does not have melanozoo.",
                "Install it there as on the workers, and start the scheduler again.",
            )
        labels = {client.submit(_attempt, task, pure=False): name for name, task in tasks.items()}
        for future in distributed.as_completed(list(labels), loop=client.loop):
            try:
                result = future.result()
            except distributed.KilledWorker:
                result = _DIED
            except Exception as error:
                result = Failure(f"The cluster lost this fit ({type(error).__name__}: {error}).")
            label = labels.pop(future)
            future.release()
            yield label, result


def _warning_when_empty(client: Any, address: str) -> Callable[[], None]:
    """A queue can take hours to grant workers, so an empty cluster is waited for, but aloud."""
    was_empty = False

    def look() -> None:
        nonlocal was_empty
        with contextlib.suppress(OSError):  # the fits themselves report a lost scheduler
            is_empty = not client.nthreads()
            if is_empty and not was_empty:
                waiting = f"The cluster at {address} has no workers. Waiting for some."
                print(f"Warning: {waiting}", file=sys.stderr, flush=True)
            was_empty = is_empty

    return look


Chain = Callable[[int, np.random.Generator, Callable[[float], None]], Result]

_CHAIN_STREAM = 2**31


def available_cores() -> int:
    import loky

    return int(loky.cpu_count())


def run_chains(chain: Chain[Result], run: Run) -> list[Result]:
    """Call `chain(index, rng, progress)` for each chain, on up to `run.jobs` processes.

    `progress` takes the fraction of that chain that is done. The results do not depend on the
    number of processes.
    """
    workers = min(run.jobs, run.chains)
    rngs = [run.rng(_CHAIN_STREAM, index) for index in range(run.chains)]
    if workers == 1:

        def progress_of(index: int) -> Callable[[float], None]:
            return lambda fraction: run.progress((index + fraction) / run.chains)

        return [chain(index, rng, progress_of(index)) for index, rng in enumerate(rngs)]

    from loky import BrokenProcessPool

    with tempfile.TemporaryDirectory() as folder, worker_pool(workers) as pool:
        board = Path(folder, "progress")
        np.zeros(run.chains).tofile(board)
        futures = [pool.submit(_run_chain, chain, i, rng, board) for i, rng in enumerate(rngs)]
        try:
            while True:
                finished, running = wait(futures, timeout=0.2, return_when=FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                if not running:
                    return [future.result() for future in futures]
                run.progress(float(np.fromfile(board).mean()))
        except BrokenProcessPool as error:
            raise SamplingError(
                "A chain's process died, perhaps out of memory. Try again with --jobs 1."
            ) from error


def _run_chain(chain: Chain[Result], index: int, rng: np.random.Generator, board: Path) -> Result:
    fractions = np.memmap(board, dtype=float, mode="r+")
    return chain(index, rng, lambda fraction: fractions.__setitem__(index, fraction))
