"""A chain's state on disk: what JSON can hold, and its draws."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

FORMAT = 3
"""Raise it when the stages or the target change, so that an older chain starts again."""


def write_checkpoint(path: Path, state: Mapping[str, Any], draws: Sequence[np.ndarray]) -> None:
    text = json.dumps({**state, "format": FORMAT, "sizes": [len(draw) for draw in draws]})
    cones = np.concatenate([np.empty(0, dtype=np.int32), *draws])
    path.parent.mkdir(parents=True, exist_ok=True)
    with (unfinished := path.with_suffix(".partial")).open("wb") as file:
        np.savez(file, state=np.frombuffer(text.encode(), np.uint8), cones=cones)
    unfinished.replace(path)


def read_checkpoint(path: Path) -> tuple[dict[str, Any], list[np.ndarray]] | None:
    """The state and the draws, or None if the file is absent, damaged or of another format."""
    try:
        with path.open("rb") as file, np.load(file) as saved:
            state, cones = json.loads(saved["state"].tobytes()), saved["cones"]
    except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile):
        return None
    if state.get("format") != FORMAT:
        return None
    return state, np.split(cones, np.cumsum(state["sizes"], dtype=int))[:-1]
