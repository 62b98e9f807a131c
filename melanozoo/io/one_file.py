"""The steps from one recording's file to its checked table, in their order."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from melanozoo.io.checking import check_blanks, warn_of_samples, with_plain_labels
from melanozoo.io.formats.opening import Source, load
from melanozoo.io.onsets import find_onsets
from melanozoo.io.options import READER_OPTIONS
from melanozoo.io.request import Request
from melanozoo.io.steps.channels import take_channels, to_dff
from melanozoo.io.steps.labels import keep_apart
from melanozoo.io.steps.resampling import add_light, crop, resample, shift
from melanozoo.io.steps.trials import cut_trials, warn_of_unaligned_trials
from melanozoo.io.table import Table
from melanozoo.locations import is_simulated
from melanozoo.phrases import counted


def read_file(source: Source, request: Request) -> Table:
    declared = request.columns
    with request.opening(source):
        onsets = find_onsets(source, request)
        frame = load(source, request)
    for step in (check_blanks, take_channels, keep_apart, add_light, crop):
        frame = step(frame, request)
    request.note_unused()
    warn_of_samples(frame, request)
    if onsets is not None:
        frame = keep_apart(cut_trials(frame, onsets, request), request)
        request.columns = declared
        frame = check_blanks(frame[[each.name for each in declared if each.name in frame]], request)
    warn_of_unaligned_trials(frame, request)
    for step in (to_dff, resample, shift, with_plain_labels):
        frame = step(frame, request)
    for option in READER_OPTIONS:
        is_given = request.options[option.name] != option.default
        if is_given and option.name not in request.used_options:
            request.note(f"Option {option.name} has no effect on this file.")
    request.note(f"{counted(len(frame), 'row')} of {', '.join(frame.columns)}.")
    units = {name: unit for name, unit in request.units.items() if unit and name in frame}
    files = () if isinstance(source, pd.DataFrame) else (Path(source).expanduser(),)
    return Table(frame, request.source, units, tuple(request.notes), files, is_simulated(source))
