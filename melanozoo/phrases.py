"""Labels, lists and counts as every message writes them."""

from collections.abc import Iterable, Sequence


def quoted(text: object, limit: int = 60) -> str:
    """Users' text for a message: short, with control characters spelt out."""
    text = str(text)
    return repr(text if len(text) <= limit else text[: limit - 3] + "...")


def listed(items: Iterable[object], limit: int = 20) -> str:
    """Users' labels, each quoted."""
    items = list(items)
    rest = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(quoted(item) for item in items[:limit]) + rest


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def in_prose(items: Sequence[str], most: int = 6) -> str:
    """As in "a, b and c"."""
    if len(items) > most:
        return f"{', '.join(items[:most])} and {len(items) - most} more"
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def printable(text: str) -> str:
    """Users' labels must not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)
