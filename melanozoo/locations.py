"""Where the shipped files, the user's cache and a simulation's true values are."""

import os
from pathlib import Path
from typing import Any

import platformdirs

PACKAGE = Path(__file__).parent


def shipped(folder: str) -> Path:
    """`stan` or `data`: inside the package in a wheel, beside it in a checkout."""
    in_wheel = PACKAGE / "_shipped" / folder
    return in_wheel if in_wheel.is_dir() else PACKAGE.parent / folder


def checkout_cmdstan() -> Path:
    """Where `make cmdstan` puts conda-forge's CmdStan."""
    return PACKAGE.parent / ".cmdstan" / "bin" / "cmdstan"


def cache(*parts: str) -> Path:
    root = os.environ.get("MELANOZOO_CACHE") or platformdirs.user_cache_dir("melanozoo")
    return Path(root, *parts)


def truth_path(data_path: Path) -> Path:
    return data_path.with_name(f"{data_path.stem}.truth.csv")


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def is_simulated(source: Any) -> bool:
    if not is_path(source):
        return bool(getattr(source, "attrs", {}).get("simulated"))
    path = Path(source).resolve()
    return path.parent == shipped("data").resolve() or truth_path(path).exists()
