"""Write files and folders whole or not at all, and never over what is not ours.

A JSON record marks a folder as ours, and lists what we put in it.
"""

import contextlib
import ctypes
import hashlib
import json
import math
import os
import re
import shutil
import sys
import tempfile
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock, Timeout

from melanozoo.errors import InputError
from melanozoo.io import write_csv
from melanozoo.version import __version__

PathLike = str | os.PathLike[str]

_WINDOWS_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?")
_OUR_SUFFIXES = (".csv", ".json", ".html", ".nc")
_RECORDS = ("run.json", "result.json")


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    signed = {"written_by": "melanozoo", **content}
    path.write_text(json.dumps(_plain(signed), indent=2) + "\n", encoding="utf-8")


def write_result(folder: Path, command: str, content: Mapping[str, Any]) -> None:
    """The `result.json` of a command other than `fit`."""
    write_json(folder / "result.json", {"command": command, "version": __version__, **content})


def _plain(value: Any) -> Any:
    """JSON has no arrays, NumPy scalars, NaN or infinity."""
    if isinstance(value, str):
        return value
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def read_record(folder: Path) -> dict[str, Any] | None:
    """The record that marks a folder as ours, if it has one."""
    for name in _RECORDS:
        with contextlib.suppress(OSError, ValueError):
            record = json.loads((folder / name).read_text(encoding="utf-8"))
            if isinstance(record, dict) and record.get("written_by") == "melanozoo":
                return record
    return None


def list_contents(folder: Path) -> None:
    """Note in a folder's record what we wrote, to tell it later from what the user added."""
    for path in (folder / name for name in _RECORDS):
        if path.exists():
            record = json.loads(path.read_text(encoding="utf-8"))
            write_json(path, record | {"files": sorted(entry.name for entry in folder.iterdir())})


def check_target(out: PathLike) -> Path:
    """Refuse, before any slow work, a folder that could not or must not be written."""
    target = Path(out).resolve()
    if Path.cwd().is_relative_to(target):
        raise InputError(f"{out} holds the working directory.", "Give --out a folder of its own.")
    if target.exists() and not (
        target.is_dir() and (read_record(target) or not any(target.iterdir()))
    ):
        raise InputError(
            f"{out} exists and is not a melanozoo result, so it will not be overwritten.",
            "Give --out a new or empty folder.",
        )
    above = next(parent for parent in target.parents if parent.exists())
    if not (above.is_dir() and os.access(above, os.W_OK)):
        raise InputError(f"Cannot make {out}: {above} is not a writable folder.", "Change --out.")
    return target


@contextlib.contextmanager
def atomic_folder(out: PathLike, *, resumable: bool = False) -> Iterator[Path]:
    """Yield a hidden folder to fill, which then takes the place of `out` in one step.

    A resumable folder outlives an interruption, and is yielded again as it was left.
    """
    target = check_target(out)
    staging = target.with_name(f".{target.name}.partial")
    new_parents = [parent for parent in target.parents if not parent.exists()]
    with _exclusive(target):
        try:
            if not resumable:
                shutil.rmtree(staging, ignore_errors=True)
            staging.mkdir(parents=True, exist_ok=True)
            yield staging
            list_contents(staging)
            if check_target(target).exists():
                _keep_users_files(target, staging)
            _flush(staging)
            _replace(staging, target)
        except BaseException:
            if not resumable:
                shutil.rmtree(staging, ignore_errors=True)
            for folder in (staging, *new_parents):
                with contextlib.suppress(OSError):
                    folder.rmdir()
            raise


@contextlib.contextmanager
def atomic_file(out: PathLike) -> Iterator[Path]:
    """Yield a path to write, with the suffix of `out`, which then takes its place."""
    target = Path(out)
    if target.is_dir():
        raise InputError(f"{out} is a folder.", "Give the name of a file.")
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".{os.getpid()}.{target.name}")
    try:
        yield temporary
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def save_table(table: pd.DataFrame, out: PathLike) -> None:
    with atomic_file(out) as temporary:
        write_csv(table, temporary)


def csv_path(out: PathLike, what: str) -> Path:
    """Refuse, before any slow work, a name that a picture could not be written beside."""
    if Path(out).suffix.lower() != ".csv" or Path(out).is_dir():
        raise InputError(f"The {what} cannot be written as {out}.", "Name a file ending in .csv.")
    return Path(out)


def lock_for(folder: Path) -> FileLock:
    """Kept elsewhere, so that the folder can be replaced or removed while it is held."""
    # A folder for each user, since one user's lock file cannot be opened by another.
    user = os.getuid() if sys.platform != "win32" else "locks"
    return FileLock(Path(tempfile.gettempdir(), f"melanozoo-{user}", _short_hash(str(folder))))


@contextlib.contextmanager
def _exclusive(target: Path) -> Iterator[None]:
    lock = lock_for(target)
    try:
        lock.acquire(timeout=30)
    except Timeout:
        raise InputError(
            f"Another melanozoo is writing {target}.", "Wait for it, or change --out."
        ) from None
    try:
        yield
    finally:
        lock.release()


def link_or_copy(source: PathLike, destination: PathLike) -> None:
    try:
        os.link(source, destination)
    except OSError:
        shutil.copy2(source, destination)


def _keep_users_files(old: Path, new: Path) -> None:
    ours = set((read_record(old) or {}).get("files", ()))
    for entry in old.iterdir():
        kept = new / entry.name
        if entry.name in ours:
            if entry.is_dir() and read_record(entry):
                _keep_users_files(entry, kept)
        elif not os.path.lexists(kept):
            new.mkdir(parents=True, exist_ok=True)
            if entry.is_symlink():
                kept.symlink_to(entry.readlink())
            elif entry.is_dir():
                shutil.copytree(entry, kept, symlinks=True, copy_function=link_or_copy)
            else:
                link_or_copy(entry, kept)


def _flush(folder: Path) -> None:
    """Some file systems report a full disk only now."""
    for path in folder.iterdir():
        if path.is_file() and not path.is_symlink() and os.access(path, os.W_OK):
            with path.open("r+b") as file:
                os.fsync(file.fileno())


def _replace(staging: Path, target: Path) -> None:
    if not target.exists():
        staging.rename(target)
    elif _exchange(staging, target):
        shutil.rmtree(staging, ignore_errors=True)
    else:
        previous = target.with_name(f".{target.name}.previous")
        shutil.rmtree(previous, ignore_errors=True)
        target.rename(previous)
        try:
            staging.rename(target)
        except BaseException:
            previous.rename(target)
            raise
        shutil.rmtree(previous, ignore_errors=True)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one system call, where the system has one."""
    if sys.platform == "win32":
        return False
    libc, here, swap = ctypes.CDLL(None), -100, 2
    if hasattr(libc, "renameat2"):
        return bool(libc.renameat2(here, bytes(first), here, bytes(second), swap) == 0)
    return hasattr(libc, "renamex_np") and libc.renamex_np(bytes(first), bytes(second), swap) == 0


def folder_names(labels: Iterable[str]) -> dict[str, str]:
    """A folder for each label: the label itself where that is safe on every file system."""
    cleaned = {
        label: re.sub(r"[^\w.+ -]", "_", unicodedata.normalize("NFC", label))[:48].strip(". -")
        for label in labels
    }
    uses = Counter(name.casefold() for name in cleaned.values())

    def is_safe(label: str, name: str) -> bool:
        folded = name.casefold()
        reserved = _WINDOWS_DEVICES.fullmatch(folded) or folded.endswith(_OUR_SUFFIXES)
        return bool(name) and name == label and uses[folded] == 1 and not reserved

    return {
        label: name if is_safe(label, name) else f"{name.replace('.', '_')}~{_short_hash(label)}"
        for label, name in cleaned.items()
    }


def _short_hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:10]
