"""How long a user waits for a command. These are wall times, so the machine must be idle."""

from __future__ import annotations

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

from benchmarks.harness import Row
from melanozoo.registry import zoo


def wall_seconds(*arguments: str) -> float:
    times = []
    for _ in range(11):
        started = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def command_seconds(model: str) -> float:
    """What a user waits, from the start of Python to the written report."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["fit", model, "--out", f"{folder}/fit", "--jobs", "2", "--quiet"]
        started = time.perf_counter()
        subprocess.run([sys.executable, "-m", "melanozoo", *arguments], check=True)
        return time.perf_counter() - started


def rows() -> Iterator[Row]:
    bare = wall_seconds("-c", "pass")
    for command in ("--help", "list"):
        ours = wall_seconds("-m", "melanozoo", command)
        yield Row(f"melanozoo {command}", "wall s, median of 11", ours, bare, "an empty Python")
    for model in zoo():
        yield Row(f"melanozoo fit {model}", "wall s on two cores", command_seconds(model))
