"""The `--set` options that say how a file is read, the same for every model."""

import codecs
import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

from melanozoo.options import (
    NUMBER_PATTERN,
    Option,
    between,
    choice,
    flag,
    integer,
    list_of,
    non_negative,
    number,
    positive,
    text,
)

SEPARATORS = {"tab": "\t", "semicolon": ";", "comma": ",", "bar": "|", "space": " "}
_INTERVAL = re.compile(f"{NUMBER_PATTERN}[-\u2013:]{NUMBER_PATTERN}")
_TIMES = re.compile(f"{NUMBER_PATTERN}(,{NUMBER_PATTERN})*,?")


def _interval(value: Any) -> list[float]:
    expected = ValueError("a start and a later end in seconds, as in 10-20 or -0.5-2")
    if isinstance(value, str):
        match = _INTERVAL.fullmatch(value)
        value = match.groups() if match else ()
    ends = [number(end) for end in value] if isinstance(value, Iterable) else []
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise expected
    return ends


def _intervals(value: Any) -> list[list[float]]:
    try:
        items = value.split(",") if isinstance(value, str) else list(value)
        is_one_pair = not any(isinstance(item, Iterable) for item in items)
        return [_interval(item) for item in ([items] if is_one_pair else items)]
    except (TypeError, ValueError):
        raise ValueError("starts and later ends in seconds, as in 10-20,50-60") from None


def _light(value: Any) -> list[list[float]] | dict[str, list[list[float]]]:
    """The same in every sweep, or each sweep's after its label."""
    try:
        if not isinstance(value, Mapping):
            return _intervals(value)
    except ValueError as expected:
        parts = [part.rpartition(":") for part in str(value).split(";") if part.strip()]
        value = {label.strip(): times for label, _, times in parts}
        if not parts or "" in value or len(value) < len(parts):
            raise ValueError(f"{expected}, or each sweep's, as in 1:10-20;2:10-30") from None
    is_dark = {
        label: str(times).strip().lower() in ("none", "", "[]") for label, times in value.items()
    }
    return {str(label): [] if is_dark[label] else _intervals(value[label]) for label in value}


def _onsets(value: Any) -> list[float] | str:
    if isinstance(value, os.PathLike) or (isinstance(value, str) and not _TIMES.fullmatch(value)):
        if not text(value):
            raise ValueError("times in seconds, a file, or a column")
        return text(value)
    if not (times := list_of(number)(value)):
        raise ValueError("at least one time")
    return times


def _ratio(value: Any) -> list[str]:
    channels = [text(each) for each in (value.split("/") if isinstance(value, str) else value)]
    if len(set(channels)) != 2 or len(channels) != 2 or not all(channels):
        raise ValueError("two channels, as in 340/380 or 1/2")
    return channels


def _baseline(value: Any) -> list[float] | str | None:
    word = str(value).strip().lower()
    if word in ("false", "no", "off"):
        return None
    word = {"true": "10%", "yes": "10%", "on": "10%", "median": "50%"}.get(word, word)
    try:
        return f"{between(0, 100)(word[:-1]):g}%" if word.endswith("%") else _interval(value)
    except ValueError:
        raise ValueError("the baseline's times, as in 0-2, or a quantile, as in 10%") from None


def _separator(value: Any) -> str:
    word = {mark: name for name, mark in SEPARATORS.items()}.get(value, text(value).lower())
    word = "tab" if word == "\\t" else word
    if word not in SEPARATORS and not re.fullmatch(r"[!#-*/:<-@\\^_`~]", word):
        raise ValueError(f"one of {', '.join(SEPARATORS)}, or another punctuation mark")
    return word


def _encoding(value: Any) -> str:
    try:
        "".encode(text(value))
        return codecs.lookup(text(value)).name
    except LookupError:
        raise ValueError("the name of a text encoding, such as cp1252, gbk or shift_jis") from None


def _decimal(value: Any) -> str:
    return choice("point", "comma")({".": "point", ",": "comma"}.get(text(value), value))


READER_OPTIONS: tuple[Option, ...] = (
    Option(
        "blue",
        None,
        _light,
        "When blue light is on, in seconds: 10-20,50-60; by sweep, 1:10-20;2:10-30.",
    ),
    Option("green", None, _light, "When green light is on, in seconds."),
    Option("window", None, _interval, "Keep the times from A up to B, in seconds: A-B."),
    Option(
        "onsets",
        None,
        _onsets,
        "Cut into trials at these times: 5,15,25, a file, a column, or NWB's trials.",
    ),
    Option("around", None, _interval, "Each trial's start and end, from its onset: -1-8."),
    Option("resample_hz", None, positive, "Average the signal down to this sample rate."),
    Option("time_zero", None, number, "The time in the file, in seconds, that becomes 0."),
    Option(
        "wide",
        None,
        choice("cell", "sweep", "roi", "trial"),
        "What each signal column of a wide table is: cell, sweep, roi or trial.",
    ),
    Option(
        "time_unit",
        None,
        choice("s", "ms", "us", "min", "h", "frames"),
        "The unit of times whose heading gives none: s, ms, us, min, h or frames.",
    ),
    Option("frame_rate", None, positive, "Frames per second, where times are in frames or absent."),
    Option(
        "channel",
        None,
        text,
        "The channel to keep: 2 where rows alternate, or a word of its headings.",
    ),
    Option("ratio", None, _ratio, "Divide one channel by another: 340/380, or 1/2."),
    Option("channels", None, integer(1, 9), "How many channels alternate, if not 2."),
    Option("dff", None, _baseline, "Make the signal dF/F. F0 is a mean (0-2) or a quantile (10%)."),
    Option("ignore", None, list_of(text), "Columns to leave out altogether."),
    Option("separator", None, _separator, "tab, semicolon, comma, bar or space, if it is misread."),
    Option("encoding", None, _encoding, "The encoding of a text file with no byte-order mark."),
    Option("decimal", None, _decimal, "The decimal mark, where a file leaves it open."),
    Option("sheet", None, text, "The sheet of a workbook."),
    Option("series", None, text, "The series of an NWB file, or the array of a .mat or .npz file."),
    Option(
        "time_axis",
        None,
        choice("rows", "columns"),
        "Whether an array's rows or columns are times.",
    ),
    Option("neuropil", 0.7, non_negative, "suite2p: the signal is F - neuropil * Fneu."),
    Option("iscell", True, flag, "Keep only the ROIs that suite2p or Inscopix marks as cells."),
    Option(
        "allow_pickle", False, flag, "suite2p: unpickle ops.npy and stat.npy; either can run code."
    ),
)
