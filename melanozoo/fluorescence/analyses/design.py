"""Which stimuli should be shown next?"""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from melanozoo.errors import InputError, unknown_name
from melanozoo.fluorescence.analyses.variance_reduction import Candidates
from melanozoo.fluorescence.effects.posterior import EffectPosterior, input_grid
from melanozoo.fluorescence.gp.effects import Axis
from melanozoo.fluorescence.recording.experiment import CIRCULAR, periods
from melanozoo.fluorescence.recording.stimuli import blue_noise
from melanozoo.fluorescence.simulate import CONTRAST_RANGE, FREQUENCY_RANGE_HZ
from melanozoo.options import NUMBER_PATTERN, Option, Options, number
from melanozoo.results.fit import Fit

if TYPE_CHECKING:
    pass

_RANGE = re.compile(f"([^:]+):{NUMBER_PATTERN}[-:]{NUMBER_PATTERN}")
_STEPS = {1: 72, 2: 21, 3: 8, 4: 5}  # along each stimulus column, by how many there are


def _ranges(value: Any) -> dict[str, list[float]]:
    expected = ValueError("a low and a high end for each column, as in contrast:0.1-1,size:50-800")
    if isinstance(value, str):
        matches = [_RANGE.fullmatch(item) for item in value.split(",")]
        value = {m[1].strip(): m.groups()[1:] for m in matches if m} if all(matches) else {}
    if not (isinstance(value, Mapping) and value):
        raise expected
    ranges = {str(name): [number(end) for end in ends] for name, ends in value.items()}
    if any(len(ends) != 2 or ends[0] >= ends[1] for ends in ranges.values()):
        raise expected
    return ranges


DESIGN_OPTIONS = (
    Option(
        "ranges",
        None,
        _ranges,
        "Where stimuli may lie, as in frequency_hz:1-8,contrast:0.1-1; by default, as recorded.",
    ),
    CIRCULAR,
)


@dataclasses.dataclass(frozen=True)
class NextStimuli:
    stimuli: dict[str, np.ndarray]
    verdict: str
    uncertainty: pd.DataFrame | None = None


def _rounded(values: np.ndarray, axes: Sequence[Axis]) -> dict[str, np.ndarray]:
    """To a ten-thousandth of each range or finer, as a stimulator would take them."""
    digits = [4 - int(np.floor(np.log10(axis.high - axis.low))) for axis in axes]
    return {a.name: x.round(d) for a, x, d in zip(axes, values.T, digits, strict=True)}


def first_batch(n: int, options: Options, rng: np.random.Generator, opening: str) -> NextStimuli:
    ranges = dict(options["ranges"] or {})
    circular = [item.partition(":")[0] for item in options["circular"] or ()]
    wraps = periods(options, [*ranges, *circular])
    ranges |= {name: [0, wraps[name]] for name in circular if name not in ranges}
    source = "" if ranges else " (the paper's sines; give yours with --set ranges=...)"
    ranges = ranges or {"frequency_hz": FREQUENCY_RANGE_HZ, "contrast": CONTRAST_RANGE}
    axes = [
        Axis(n, low, high, 1.0, wraps.get(n) == high - low) for n, (low, high) in ranges.items()
    ]
    low, high = np.transpose(list(ranges.values()))
    points = low + (high - low) * blue_noise(n, [axis.circular for axis in axes], rng)
    spans = ", ".join(f"{axis.name} from {axis.low:g} to {axis.high:g}" for axis in axes)
    verdict = f"{opening}, so these {n} stimuli are blue noise over {spans}{source}."
    return NextStimuli(_rounded(points, axes), verdict)


def next_batch(fit: Fit, n: int, options: Options) -> NextStimuli:
    if fit.model != "fluorescence-anova":
        raise InputError(
            f"A {fit.model} fit has no stimulus columns to choose.", "Fit fluorescence-anova."
        )
    if options["circular"]:
        raise InputError("The fit already says which columns are circular.", "Drop that option.")
    posterior, trial = EffectPosterior.of(fit), fit.group("observed_data")["trial"].to_numpy()
    axes, steady = list(posterior.data.axes), posterior.data.steady_columns(trial)
    if len(steady) not in _STEPS:
        raise InputError(
            f"The fit has {len(steady)} columns that stay constant within a trial.",
            f"A design chooses 1 to {max(_STEPS)} such columns. Give each stimulus its own trial.",
        )
    names = [axes[c].name for c in steady]
    for name, (low, high) in (options["ranges"] or {}).items():
        if name not in names:
            raise unknown_name("stimulus column", name, names)
        c = steady[names.index(name)]
        whole = axes[c].circular and high - low >= axes[c].high
        axes[c] = dataclasses.replace(axes[c], low=low, high=high, circular=whole)

    stimuli = input_grid(axes, steady, _STEPS[len(steady)])[:, steady]
    candidates = Candidates(posterior, trial, steady, stimuli)
    picks, after = candidates.pick(n)
    columns = _rounded(stimuli, [axes[c] for c in steady])
    uncertainty = pd.DataFrame(columns).assign(
        sd_now=np.sqrt(candidates.variance), sd_after=np.sqrt(after)
    )
    verdict = (
        f"Showing these {n} stimuli should lower the signal's sd, over all stimuli, from "
        f"{np.sqrt(candidates.variance.mean()):.3g} to {np.sqrt(after.mean()):.3g}."
    )
    return NextStimuli(
        {name: values[picks] for name, values in columns.items()}, verdict, uncertainty
    )
