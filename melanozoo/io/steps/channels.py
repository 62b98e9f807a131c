"""Imaging in several channels: one of them, the ratio of two, and dF/F."""

import numpy as np
import pandas as pd

from melanozoo.errors import InputError
from melanozoo.io.columns.names import (
    CHANNEL_COLUMN,
    channel_in,
    name_key,
    named_channels,
    wanted_channels,
)
from melanozoo.io.steps.labels import (
    as_labels,
    group_codes,
    labels_in,
    rank_in_group,
    rows_by_group,
    unused_in,
)
from melanozoo.io.steps.resampling import span, within
from melanozoo.io.table import CELL_LABELS, REPEAT_LABELS, TIME, Codes, Floats, Request
from melanozoo.phrases import quoted

_ALTERNATION = 5  # times larger are the steps between rows than those between like rows
_FEWEST_SAMPLES = 40
_TRACES_LOOKED_AT = 20


def take_channels(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Keep one channel, or divide one by another. Rows that alternate unasked are refused."""
    chosen = request.notes.used_options & {"channel", "ratio"}
    if request.signal is None or any(request.options[name] for name in chosen):
        return frame  # an instrument's reader has chosen already
    name = request.signal.name
    if not (wanted := wanted_channels(request)):
        if name == "fluorescence" and name in frame and request.option("channels") != 1:
            _refuse_alternating(frame, name, request)
        return frame
    request.notes.used_options |= {"channel", "ratio"}
    frame, place = _places(frame, wanted, request)
    if len(wanted) == 1:
        request.note(f"{name} is channel {wanted[0]}.")
        return frame[place == 0]
    traces = group_codes(frame, labels_in(frame, request))
    above, below = [], []
    for rows in rows_by_group(traces):
        first, second = rows[place[rows] == 0], rows[place[rows] == 1]
        if abs(len(first) - len(second)) > 1 or not len(first):
            cause = f"this trace has {len(first):,} samples of {wanted[0]} and {len(second):,} of"
            mend = "Give every trace both channels, with no frame left out."
            raise request.error(frame.index[rows[0]], f"{cause} {wanted[1]}", mend)
        above.append(first[: len(second)])
        below.append(second[: len(first)])
    values, top, bottom = frame[name].to_numpy(), np.concatenate(above), np.concatenate(below)
    if (is_dark := values[bottom] <= 0).any():
        cause = f"channel {wanted[1]} is not above 0, so there is no ratio"
        raise request.error(frame.index[bottom[is_dark.argmax()]], cause, "Write NA there.")
    request.note(f"{name} is channel {wanted[0]} over channel {wanted[1]}, at the first's times.")
    request.notes.units[name] = ""
    return frame.take(top).assign(**{name: values[top] / values[bottom]})


def _places(frame: pd.DataFrame, wanted: list[str], request: Request) -> tuple[pd.DataFrame, Codes]:
    """Each row's place among the wanted channels, or -1: by a column, its heading or its turn."""
    for name in unused_in(frame, request):
        if CHANNEL_COLUMN.fullmatch(name_key(name)) and frame[name].isin(wanted).any():
            place = pd.Index(wanted).get_indexer(frame[name].astype(object))
            request.notes.found_use_for(name)
            return frame.drop(columns=name), place
    if not named_channels(request):
        cycle = request.option("channels") or 2
        if not all(1 <= int(each) <= cycle for each in wanted):
            cause = f"{request.source} is read as {cycle} channels in turn, numbered from 1."
            raise InputError(cause, "Choose among those, or give --set channels=N.")
        request.note(f"The rows of each trace are {cycle} channels in turn.")
        turn = rank_in_group(group_codes(frame, labels_in(frame, request))) % cycle + 1
        return frame, pd.Index([int(each) for each in wanted]).get_indexer(pd.Index(turn))
    for label in (name for name in CELL_LABELS + REPEAT_LABELS if name in frame):
        found = [channel_in(text, wanted) or (-1, text) for text in frame[label].cat.categories]
        if {place for place, _ in found} >= set(range(len(wanted))):
            codes = frame[label].cat.codes.to_numpy()
            rests = as_labels([rest for _, rest in found], codes)
            frame = frame.assign(**{label: rests})
            frame = frame if len(rests.categories) > 1 else frame.drop(columns=label)
            return frame, np.array([place for place, _ in found])[codes]
    raise InputError(
        f"{request.source} has no channel {' or no '.join(map(quoted, wanted))}.",
        "Give words of its headings, values of a column called channel, or 1 and 2 for rows "
        "that alternate.",
    )


def _refuse_alternating(frame: pd.DataFrame, name: str, request: Request) -> None:
    start = frame.iloc[:1_000_000]
    traces = group_codes(start, [*labels_in(start, request), *unused_in(start, request)])
    cycles = [request.options["channels"]] if request.options["channels"] else []
    for _, rows in zip(range(_TRACES_LOOKED_AT), rows_by_group(traces), strict=False):
        if len(rows) >= _FEWEST_SAMPLES and not request.options["channels"]:
            cycles.append(_cycle(start[name].to_numpy()[rows]))
    if cycles and (cycle := int(np.median(cycles))) > 1:
        several = f" --set channels={cycle}" * (cycle > 2)
        raise InputError(
            f"{request.source}: the rows alternate between {cycle} levels, as interleaved "
            "channels do.",
            f"Take one channel with{several} --set channel=1 (or 2), or divide two with --set "
            "ratio=1/2. If it is one channel, give --set channels=1.",
        )


def _cycle(values: Floats) -> int:
    """The number of rows after which the level comes round again; 1 for an ordinary trace."""
    if np.isnan(values).mean() > 0.2:
        return 1
    steps = [np.nanmedian(np.abs(values[lag:] - values[:-lag])) for lag in (1, 2, 3)]
    return next((lag for lag in (2, 3) if steps[0] > _ALTERNATION * steps[lag - 1]), 1)


def to_dff(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """(F - F0) / F0, with an F0 for each cell in each trial."""
    if request.signal is None or (baseline := request.option("dff")) is None:
        return frame
    name = request.signal.name
    traces = group_codes(frame, labels_in(frame, request))
    values = pd.Series(frame[name].to_numpy())
    if isinstance(baseline, str):
        what = f"{baseline} quantile"
        resting = values.groupby(traces).quantile(float(baseline[:-1]) / 100).to_numpy()
    else:
        what = f"mean from {span(baseline)}"
        inside = values.where(within(frame[TIME].to_numpy(), baseline))
        resting = inside.groupby(traces).mean().to_numpy()
    if not (is_bright := resting > 0).all():
        row, level = frame.index[np.argmin(is_bright[traces])], resting[is_bright.argmin()]
        if np.isnan(level):
            cause = f"the trace that starts here has no samples for its {what}"
            raise request.error(row, cause, "Give dff times that every trial has.")
        cause = f"the trace that starts here has a baseline of {level:.3g}, so it has no dF/F"
        raise request.error(row, cause, "Leave out --set dff if it is dF/F already.")
    request.note(f"{name} is dF/F, where F0 is each trace's {what}.")
    request.notes.units[name] = "dF/F"
    return frame.assign(**{name: values.to_numpy() / resting[traces] - 1})
