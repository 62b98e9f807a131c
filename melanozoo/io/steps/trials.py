"""Cutting a continuous recording into trials, each timed from its onset."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from melanozoo.errors import InputError
from melanozoo.io import limits
from melanozoo.io.columns.values import DAY_S
from melanozoo.io.steps.labels import (
    are_interleaved,
    as_labels,
    group_codes,
    joined_labels,
    labels_in,
    rows_by_group,
    spans_overlap,
)
from melanozoo.io.steps.light import trigger_is_on
from melanozoo.io.steps.resampling import SLACK_S, span
from melanozoo.io.table import (
    CELL_LABELS,
    END,
    LIGHTS,
    ONSET,
    REPEAT_LABELS,
    START,
    SWEEP_START,
    TIME,
    Codes,
    Floats,
    Request,
)
from melanozoo.phrases import counted, in_prose

NUMBER = "number of the onset"
UNTIL_NEXT = "time to the next onset"
# A trial's first and last time on the recording's clock, its rows, and the row at its onset.
_FROM, _TO, _FIRST, _STOP, _AT_ONSET = "from ", "to ", "first row", "stop row", "row at onset"


@dataclass(frozen=True)
class Onsets:
    """Either a table with a row for each onset, or the recording's column that marks them."""

    described: str
    table: pd.DataFrame | None = None
    column: str = ""
    clock_zero_s: float | None = None
    on_session_clock: bool = False

    def seconds(self, request: Request) -> pd.DataFrame | None:
        """The table, with clock times counted from where the recording's are."""
        if self.table is None or self.clock_zero_s is None:
            return self.table
        if request.notes.clock_zero_s is None and self.clock_zero_s:
            cause = f"The onsets are times of day, but the times of {request.source} are not."
            raise InputError(cause, "Give the onsets in seconds on the recording's clock.")
        zero = request.notes.clock_zero_s or 0.0
        shift = self.clock_zero_s - zero
        if (self.clock_zero_s < DAY_S) != (zero < DAY_S):  # only one of them has dates
            shift = (shift + DAY_S / 2) % DAY_S - DAY_S / 2
        times = [name for name in (ONSET, END) if name in self.table]
        return self.table.assign(**{name: (self.table[name] + shift).round(6) for name in times})


def numbered(times: Floats) -> pd.DataFrame:
    return pd.DataFrame({ONSET: times, NUMBER: np.arange(1, len(times) + 1)})


def _marked_onsets(frame: pd.DataFrame, rows: Codes, name: str, request: Request) -> pd.DataFrame:
    """The onsets that a column marks in one recording, whose `rows` are in time order."""
    column, cells = request.column(name), frame[name].iloc[rows]
    if column and column.unit == "s":
        return numbered(np.unique(cells.dropna().to_numpy()))
    if column and column.kind == "label":
        is_start = np.diff(cells.cat.codes.to_numpy(), prepend=-1) != 0
        is_start &= ~cells.isin([""] if name in REPEAT_LABELS else ["", "0"]).to_numpy()
    else:
        is_on = trigger_is_on(np.nan_to_num(cells.to_numpy()))
        is_start = is_on & ~np.append(True, is_on[:-1])
        if is_on[0]:
            request.note("The trigger is already on as the recording starts: that is no onset.")
    return numbered(frame[TIME].to_numpy()[rows[is_start]])


def cut_trials(frame: pd.DataFrame, onsets: Onsets, request: Request) -> pd.DataFrame:
    table = onsets.seconds(request)
    if onsets.on_session_clock and SWEEP_START in frame:
        frame = frame.assign(**{TIME: frame[TIME] + frame[SWEEP_START], SWEEP_START: 0.0})
    is_open_ended = not (request.signal or request.options["around"] or END in frame)
    if table is None and is_open_ended and set(request.where) - set(CELL_LABELS):
        request.notes.warn(
            "If --where left out whole trials, their onsets went with them, and their time counts "
            "as silence in the trial before. Give each trial's length, as in --set around=0-8."
        )
    by = _separate_clocks(frame, onsets.column, request)
    times, order, found = frame[TIME].to_numpy(), [], []
    n_before = 0
    for rows in rows_by_group(group_codes(frame, by)):
        rows = rows[np.argsort(times[rows], kind="stable")]
        own = _marked_onsets(frame, rows, onsets.column, request) if table is None else table
        for name in (name for name in CELL_LABELS if name in own and name in frame):
            own = own[own[name] == frame[name].iloc[rows[0]]].drop(columns=name)
        own = _locate(own.sort_values(ONSET, kind="stable"), frame, rows, request)
        found.append(own.assign(**{name: own[name] + n_before for name in (_FIRST, _STOP)}))
        order.append(rows)
        n_before += len(rows)
    trials = pd.concat(found, ignore_index=True)
    if trials.empty:
        clock = span((np.nanmin(times), np.nanmax(times)))
        raise InputError(
            f"{request.source} has no onset {onsets.described} within its times, {clock}.",
            "Give onsets in seconds on that clock, or a column that rises at each.",
        )
    distinct = [f"{each:.6g} s" for each in trials[ONSET].unique()]
    request.note(
        f"Cut into trials at {counted(len(distinct), 'onset')} {onsets.described}: "
        f"{in_prose(distinct, 4)}. Times now count from each onset."
    )
    cut, trial = _gather(frame, np.concatenate(order), trials, request)
    each = _of_each_trial(frame, trials, onsets.column, by, request)
    return cut.assign(**{str(name): each[name].array[trial] for name in each})


def _separate_clocks(frame: pd.DataFrame, marker: str, request: Request) -> list[str]:
    """The labels of recordings that ran side by side, or each from 0: not stretches of one."""
    by = [name for name in CELL_LABELS if name in frame]
    for name in sorted(labels_in(frame, request), key=REPEAT_LABELS.__contains__):
        is_apart = spans_overlap if name in REPEAT_LABELS else are_interleaved
        if name not in by and is_apart(frame, group_codes(frame, by), name):
            by.append(name)
    return [name for name in by if name != marker or name in REPEAT_LABELS]


def _recorded(frame: pd.DataFrame, rows: Codes, request: Request) -> tuple[float, float]:
    """When one recording began and ended. Spikes alone do not say."""
    times = frame[TIME].to_numpy()[rows]
    if request.signal:
        steps = np.diff(times)
        if (steps == 0).any():
            cause = f"the time {times[steps.argmin()]:.10g} s is repeated, so it cannot be cut"
            raise request.error(frame.index[rows[steps.argmin() + 1]], cause, "Label each sweep.")
        return times[0], times[-1] + (np.median(steps) if len(steps) else 0.0)
    start, end = request.options["window"] or (-np.inf, np.inf)
    if START in frame and request.options["onsets"] not in (START, "start"):
        start = np.fmax(start, frame[START].iloc[rows].min())
    return start, np.fmin(end, frame[END].iloc[rows].max()) if END in frame else end


def _locate(own: pd.DataFrame, frame: pd.DataFrame, rows: Codes, request: Request) -> pd.DataFrame:
    """One recording's trials, with their limits in time and among its `rows`."""
    start, end = _recorded(frame, rows, request)
    times, onset = frame[TIME].to_numpy()[rows], own[ONSET].to_numpy()
    if (np.diff(onset) == 0).any():
        twice = onset[np.diff(onset).argmin()]
        raise InputError(f"The onset at {twice:.10g} s is given twice.", "Give it once.")
    if (around := request.option("around")) is not None:
        lows, highs = onset + around[0], onset + around[1]
        if END in own:
            request.note("Option around sets each trial's end, in place of the onsets' own ends.")
    else:
        lows, highs = onset, _own_ends(own, end, request)
    own = own.assign(**{_FROM: np.maximum(lows, start), _TO: np.minimum(highs, end)})
    own[_FIRST], own[_STOP] = (np.searchsorted(times, own[at] - SLACK_S) for at in (_FROM, _TO))
    at_onset = np.minimum(np.searchsorted(times, onset - SLACK_S), own[_STOP] - 1)
    own[_AT_ONSET] = rows[np.clip(at_onset, 0, len(rows) - 1)]
    is_inside = (onset >= start - SLACK_S) & (onset < end) & (own[_FROM] < own[_TO]).to_numpy()
    if request.signal:
        is_inside &= (own[_STOP] > own[_FIRST]).to_numpy()
    if is_inside.any() and (outside := int((~is_inside).sum())):
        request.note(f"Left out {counted(outside, 'onset')} outside the recording.")
    if np.isinf(end) and (lows[is_inside] > np.fmax.reduce(times)).any():
        request.note(
            "Trials that begin after a cell's last spike count as recorded, and silent. "
            "If its recording had ended, say when in a column end_s."
        )
    if ((lows < start - SLACK_S) | (highs > end + SLACK_S))[is_inside].any():
        request.note("A trial that reaches past an end of the recording is shorter than the rest.")
    if (lows[is_inside][1:] < highs[is_inside][:-1] - SLACK_S).any():
        request.notes.warn(
            "Trials overlap, so some data count twice and the intervals will be too narrow. "
            "Give a shorter --set around."
        )
    return own[is_inside].drop(columns=[END, UNTIL_NEXT], errors="ignore")


def _own_ends(own: pd.DataFrame, end: float, request: Request) -> Floats:
    if END in own:
        return own[END].to_numpy()
    onset = own[ONSET].to_numpy()
    if UNTIL_NEXT in own:
        ends = onset + own[UNTIL_NEXT].to_numpy()
    else:
        ends = np.append(onset[1:], np.nan)[: len(onset)]
    if (is_last := np.isnan(ends)).any() and np.isinf(end):
        if is_last.all():
            raise InputError("The trial's end is not known.", "Give it, as in --set around=-1-8.")
        end = onset[-1] + np.nanmedian(ends - onset)
        request.note("The last trial is taken to be as long as the others; else give --set around.")
    request.note("Each trial runs from its onset to the next.")
    return np.where(is_last, end, ends)


def _gather(
    frame: pd.DataFrame, order: Codes, trials: pd.DataFrame, request: Request
) -> tuple[pd.DataFrame, Codes]:
    """Each trial's rows, and each row's trial. One without a spike gets a row with no time."""
    counts = (trials[_STOP] - trials[_FIRST]).to_numpy()
    sizes = np.maximum(counts, int(request.keeps_silence))
    limits.check_rows(sizes.sum(), request.source)
    if not counts.any():
        cause = f"{request.source} has no spike in any trial."
        raise InputError(cause, "Check that the onsets are in seconds on the spikes' clock.")
    trial = np.repeat(np.arange(len(trials)), sizes)
    place = np.arange(len(trial)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    is_silent, at_onset = counts[trial] == 0, trials[_AT_ONSET].to_numpy()
    rows = order[np.minimum(trials[_FIRST].to_numpy()[trial] + place, len(order) - 1)]
    cut = frame.take(np.where(is_silent, at_onset[trial], rows))
    # Rounded, so that the samples of different trials fall on the same times.
    times = np.round(cut[TIME].to_numpy() - trials[ONSET].to_numpy()[trial], 9)
    return cut.assign(**{TIME: np.where(is_silent, np.nan, times)}), trial


def _of_each_trial(
    frame: pd.DataFrame, trials: pd.DataFrame, marker: str, by: list[str], request: Request
) -> pd.DataFrame:
    """What holds for a whole trial: its labels at the onset, those of its onset, and its limits."""
    onset, at_onset = trials[ONSET].to_numpy(), trials[_AT_ONSET].to_numpy()
    held = [
        name for name in dict.fromkeys([*labels_in(frame, request), marker]) if name not in LIGHTS
    ]
    per_trial = frame.filter(held).take(at_onset).reset_index(drop=True)
    label = request.label_among(REPEAT_LABELS)
    names = _trial_labels(trials, per_trial, label, marker, by)
    own = trials.drop(columns=[ONSET, NUMBER, _FROM, _TO, _FIRST, _STOP, _AT_ONSET])
    per_trial = per_trial.assign(**{str(name): own[name] for name in own})
    if request.column(label):
        per_trial[label] = names
    for name, limit in ((START, _FROM), (END, _TO)):
        if request.column(name):
            per_trial[name] = np.round(trials[limit].to_numpy() - onset, 9)
    if request.column(SWEEP_START):
        before = frame[SWEEP_START].to_numpy()[at_onset] if SWEEP_START in frame else 0.0
        if SWEEP_START in frame or label not in by:
            per_trial[SWEEP_START] = before + onset
    return per_trial


def _trial_labels(
    trials: pd.DataFrame, at_onset: pd.DataFrame, label: str, marker: str, by: list[str]
) -> pd.Categorical:
    """The file's own where each is used once, else the onsets' numbers; after their sweeps'."""
    names = at_onset[by].assign(**{NUMBER: trials[NUMBER]})
    for own in (trials.get(label), at_onset.get(label) if marker == label else None):
        if own is not None and not at_onset[by].assign(own=own).duplicated().any():
            names[NUMBER] = own
    if label not in by:
        return as_labels(names[NUMBER], np.arange(len(names)))
    has_one_each = not at_onset[by].duplicated().any()
    return joined_labels(names, [label] if has_one_each else [label, NUMBER])


def warn_of_unaligned_trials(frame: pd.DataFrame, request: Request) -> None:
    """Trials are repeats from one time 0. Sweeps need not be, as their light says when it came."""
    if "trial" not in frame or TIME not in frame or frame["trial"].nunique() < 2:
        return
    cells = group_codes(frame, [name for name in labels_in(frame, request) if name != "trial"])
    n_trials = group_codes(frame, labels_in(frame, request)).max() + 1
    if n_trials == cells.max() + 1 or frame[TIME].count() < 3 * n_trials:
        return
    if not spans_overlap(frame, cells, "trial"):
        first = "--set onsets=trial to time each from its first sample, or "
        request.notes.warn(
            "The trials do not overlap in time, so they make one long recording and not repeats. "
            f"To align them, give {first * bool(request.signal)}each stimulus's time, as in "
            "--set onsets=5,15,25 --set around=-1-8."
        )
