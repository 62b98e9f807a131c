"""Worker processes and watching threads, which end with the block that started them.

Each worker imports this file, so it imports no scientific library.
"""

import contextlib
import gc
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from multiprocessing.connection import Connection
from typing import Any

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def collect_garbage_seldom() -> None:
    """For a process of our own. By default, a tenth of importing and plotting goes to that."""
    gc.set_threshold(200_000)


@contextlib.contextmanager
def worker_pool(workers: int) -> Iterator[Executor]:
    """Processes that end with the block, or with this process however it ends."""
    import loky

    # A pipe closes when its writer dies. That holds on Windows too, where getppid() never changes.
    lifeline, our_end = multiprocessing.Pipe(duplex=False)
    with lifeline, our_end:
        pool = loky.ProcessPoolExecutor(
            workers, initializer=_follow_parent, initargs=(lifeline,), env=_ONE_THREAD
        )
        try:
            yield pool
        finally:
            pool.shutdown(wait=True, kill_workers=True)


def _follow_parent(lifeline: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    collect_garbage_seldom()

    def watch() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def in_a_thread(task: Callable[[], Any]) -> Future[Any]:
    """For a task that raises nothing. Unlike an executor's thread, it does not hold up Ctrl-C."""
    future: Future[Any] = Future()
    threading.Thread(target=lambda: future.set_result(task()), daemon=True).start()
    return future


@contextlib.contextmanager
def repeating(action: Callable[[], None], seconds: float) -> Iterator[None]:
    """Do this in a thread, so often, while the block runs."""
    finished = threading.Event()

    def repeat() -> None:
        while not finished.wait(seconds):
            action()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join(seconds)
