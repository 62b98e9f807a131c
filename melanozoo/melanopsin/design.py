"""The next protocol for a fitted cell: of many, the one that most narrows the named rates.

Each posterior draw gives the current that a protocol would show. How much of a rate's variance a
regression on those currents explains, through the rig's noise, is what the recording would teach.
That needs no single best fit, so it values a protocol that parts two solutions.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import plotnine as p9

from melanozoo.errors import InputError, unknown_name
from melanozoo.melanopsin.kinetics.photocycle import Photocycle
from melanozoo.melanopsin.kinetics.rates import Scheme, SpectralScheme
from melanozoo.melanopsin.kinetics.scheme_file import parse_diagram
from melanozoo.melanopsin.recording.light import Stretches, find_stretches
from melanozoo.melanopsin.results.curves import CellDraws
from melanozoo.melanopsin.results.metadata import KineticMetadata
from melanozoo.melanopsin.results.rate_plots import short_numbers
from melanozoo.melanopsin.simulate import Light
from melanozoo.model import FittedModel, Proposal
from melanozoo.options import Option, Options, choice, list_of, positive, text
from melanozoo.phrases import counted, in_prose
from melanozoo.report import theme
from melanozoo.stats.arrays import Array, spread_over
from melanozoo.stats.noise import ar1_mean_variance

OPTIONS = (
    Option("rates", None, list_of(text), "The rates to narrow; all of them by default."),
    Option(
        "budget_s", None, positive, "Its length in seconds; that of the first sweep by default."
    ),
    Option(
        "lights", None, list_of(choice("blue", "green")), "Those at hand; as fitted by default."
    ),
    Option("intensities", None, list_of(positive), "Those at hand; as fitted by default."),
    Option("cell", None, text, "Whose rates and noise to design for; the first by default."),
)
_DRAWS = 600
# As shares of the budget
_BEFORE, _LEAST_TAIL = 0.05, 0.05
_PULSES, _GAPS = (0.01, 0.04, 0.12, 0.3, 0.6), (0.01, 0.03, 0.1, 0.25, 0.5, 0.8)
_MOST_PULSES, _MOST_INTENSITIES, _FEWEST_SAMPLES = 3, 3, 40
_GROWTH, _BINS_IN_SWEEP = 0.45, 30
_NEW_BASELINE, _NEW_GAIN = 0.2, 0.05  # sds, as shares of the response

Sweep = tuple[Light, ...]


@dataclass(frozen=True)
class _Cell:
    draws: CellDraws
    step_s: float
    floor_sd: float

    def rows(self, sweep: Sweep) -> pd.DataFrame:
        """A row for each bin of samples, and one for the end."""
        lengths = [max(1, round(light.duration_s / self.step_s)) for light in sweep]
        widest, starts, rows = max(1, sum(lengths) // _BINS_IN_SWEEP), np.cumsum([0, *lengths]), []
        for light, first, length in zip(sweep, starts, lengths, strict=False):
            done = 0
            while done < length:
                rows.append({**vars(light), "time_s": (first + done) * self.step_s})
                done += min(widest, max(1, round(done * _GROWTH))) if first else widest
        rows.append({**vars(sweep[-1]), "time_s": starts[-1] * self.step_s})
        return pd.DataFrame(rows)[["time_s", "blue", "green", "intensity", "wavelength_nm"]]

    def log_sd_after(self, sweep: Sweep, log_rate: Array, repeats: float = 1.0) -> Array:
        """Of each of the rates (draw, rate), once this sweep from rest is recorded too."""
        rows, rig = self.rows(sweep), self.draws.rig
        only = np.zeros(len(rows), int)
        light, stretch = find_stretches(rows, only, only[:1], 1.0, True, "the protocol")
        edges, at = rows["time_s"].to_numpy(), stretch[:-1]
        centre, count = (edges[:-1] + edges[1:] - self.step_s) / 2, np.diff(edges) / self.step_s
        current = self.draws.current(light, at, centre - light.start_s[at])
        response, elapsed = (current - rig["baseline"]).mean(axis=0), centre / edges[-1]

        usual = {name: float(np.median(rig[name])) for name in ("sigma", "rho", "drift_sd")}
        fast = ar1_mean_variance(count.round(), usual["sigma"], usual["rho"])
        noise = np.diag(fast + self.floor_sd**2)
        noise += 6 * usual["drift_sd"] ** 2 * np.minimum.outer(elapsed, elapsed)
        shapes = np.array(
            [
                np.full(len(centre), _NEW_BASELINE * np.ptp(response)),
                _NEW_GAIN * response,
                np.sqrt(np.mean(rig["leak"] ** 2)) * elapsed,
                np.sqrt(np.mean(rig["rundown"] ** 2)) * elapsed * response,
            ]
        )
        joint, known = np.cov(np.c_[log_rate, current].T), log_rate.shape[1]
        seen = joint[known:, known:] + noise / repeats + shapes.T @ shapes
        link = joint[known:, :known]
        return np.sqrt(np.diag(joint)[:known] - (link * np.linalg.solve(seen, link)).sum(axis=0))


def propose(fit: FittedModel, options: Options) -> Proposal:
    if fit.prior_only:
        raise InputError("A design needs a fit to data.", "Fit without --prior-only.")
    metadata, recorded = KineticMetadata.of(fit), Stretches.of(fit)
    labels, scheme, brightest = metadata.cells, metadata.scheme, metadata.brightest or 1.0
    if (label := options["cell"] or labels[0]) not in labels:
        raise unknown_name("cell", label, labels)
    index, every = labels.index(label), CellDraws.of(fit, _DRAWS)
    at_rest = every.one(index, np.zeros((len(every.values), 1)))
    cell = _Cell(at_rest, metadata.step_s[index], metadata.floor_sd[index])
    names = list(dict.fromkeys(options["rates"] or scheme.transitions))
    _require_fitted(scheme, names)
    log_rate = np.log(at_rest.values[:, 0, scheme.places(names)])

    first = _first_sweep(recorded.select(recorded.cell == index))
    first_s = sum(part.duration_s for part in first)
    budget_s = options["budget_s"] or first_s
    if budget_s < _FEWEST_SAMPLES * cell.step_s:
        raise InputError(
            f"A budget of {budget_s:g} s holds under {_FEWEST_SAMPLES} of this cell's samples.",
            f"Give budget_s={_FEWEST_SAMPLES * cell.step_s:.3g} or more.",
        )
    near_nm = fit.posterior["peak_nm"][..., 0].median() if isinstance(scheme, SpectralScheme) else 0
    nm = recorded.standard_pulse(float(near_nm)).wavelength_nm[0]
    levels, green = _intensities(recorded, brightest, options), _has_green(scheme, options)
    sweeps = list(_candidates(budget_s, cell.step_s, levels, green, nm))
    after = np.array([cell.log_sd_after(sweep, log_rate) for sweep in sweeps])
    best = int(np.log(after).sum(axis=1).argmin())

    again = cell.log_sd_after(_within(first, budget_s), log_rate, max(1, budget_s / first_s))
    intervals = _intervals(names, log_rate, {"repeated": again, "designed": after[best]})
    protocol = cell.rows(sweeps[best]).round({"time_s": 9})
    protocol["intensity"] *= brightest
    idle = ["green"] * (not protocol["green"].any()) + ["wavelength_nm"] * (not nm)
    idle += ["intensity"] * (metadata.brightest is None and levels == [1.0])
    whose = f" for cell {label}" * (len(labels) > 1)
    verdict = (
        f"Of {len(sweeps)} protocols of {budget_s:.3g} s{whose}, the best is, from rest: "
        f"{_in_words(sweeps[best], brightest, 'intensity' not in idle)}. It should leave "
        f"the interval{'s' * (len(names) > 1)} of {in_prose(names, 4)} at "
        f"{_share(after[best], log_rate):.0%} of today's width or less, on a log scale, against "
        f"{_share(again, log_rate):.0%} for the first sweep over again."
    )
    return Proposal(protocol.drop(columns=idle), intervals, verdict, _plot(intervals))


def _require_fitted(scheme: Scheme, names: list[str]) -> None:
    if not (unknown := [name for name in names if name not in scheme.transitions]):
        return
    if isinstance(scheme, Photocycle):
        dark = [rate.name for rate in parse_diagram(scheme.text).rates if rate.light == "dark"]
        mend = "dark_steps=all" * (unknown[0] in dark)
    else:
        is_tristate = scheme.program == "melanopsin_tristate"
        mend = "e_steps=blue" * (is_tristate and unknown[0] == "dark_from_e")
    if not mend:
        raise unknown_name("rate", unknown[0], scheme.transitions)
    raise InputError(
        f"{unknown[0]} was left out of this fit, since its protocol could not show it.",
        f"To design for it, fit again with --set {mend}.",
    )


def _first_sweep(light: Stretches) -> Sweep:
    own = light.select((light.sweep == light.sweep[0]) & (light.duration_s > 0))
    columns = own.duration_s, own.blue * 1, own.green * 1, own.wavelength_nm, own.intensity
    return tuple(map(Light, *columns))


def _within(sweep: Sweep, budget_s: float) -> Sweep:
    starts = np.cumsum([0, *(light.duration_s for light in sweep)])
    return tuple(
        dataclasses.replace(light, duration_s=min(light.duration_s, budget_s - start))
        for light, start in zip(sweep, starts, strict=False)
        if start < budget_s
    )


def _has_green(scheme: Scheme, options: Options) -> bool:
    lights = options["lights"] or ["blue", *["green"] * scheme.has_green]
    if "blue" not in lights:
        raise InputError("Without blue light nothing switches the opsin on.", "Add blue to lights.")
    if "green" in lights and not scheme.has_green:
        raise InputError(
            "This fit has no rate for green light, so its effect cannot be foreseen.",
            "Use --set lights=blue.",
        )
    return "green" in lights


def _intensities(light: Stretches, brightest: float, options: Options) -> list[float]:
    """Those to try, as shares of the brightest that was fitted."""
    levels = np.unique(light.intensity[light.blue])
    if options["intensities"]:
        levels = np.unique(options["intensities"]) / brightest
        if levels[-1] > 4:
            raise InputError(
                f"The intensity {max(options['intensities']):g} is over 4 times the brightest "
                "that was fitted.",
                "Give intensities in the file's unit, or as multiples of its light if it has none.",
            )
    return levels[spread_over(len(levels), _MOST_INTENSITIES)].tolist()


def _candidates(
    budget_s: float, step_s: float, levels: Sequence[float], green: bool, nm: float
) -> Iterator[Sweep]:
    """One to three equal pulses, perhaps with green light in the second half of each gap."""
    seen, budget = set(), int(budget_s / step_s + 1e-6)
    for level, pulse, gap, count, greens in itertools.product(
        levels, _PULSES, _GAPS, range(1, _MOST_PULSES + 1), range(1 + green)
    ):
        before, on, off = (max(2, round(share * budget)) for share in (_BEFORE, pulse, gap))
        between = [(off // 2, 0, 0), (off - off // 2, 0, 1)] if greens else [(off, 0, 0)]
        parts = [(before, 0, 0), *[(on, 1, 0), *between] * (count - 1), (on, 1, 0)]
        parts += between * (count == 1 and greens)
        parts.append((budget - sum(part[0] for part in parts), 0, 0))
        if parts[-1][0] >= _LEAST_TAIL * budget and (level, *parts) not in seen:
            seen.add((level, *parts))
            yield tuple(Light(size * step_s, blue, other, nm, level) for size, blue, other in parts)


def _intervals(names: list[str], log_rate: Array, after: dict[str, Array]) -> pd.DataFrame:
    """Those to come are today's, shrunk about the median; the recording will also move them."""
    now, median = np.quantile(log_rate, [0.025, 0.975], axis=0), np.median(log_rate, axis=0)
    sd_now = log_rate.std(axis=0, ddof=1)
    ends = {when: median + (now - median) * sd / sd_now for when, sd in after.items()}
    tables = [
        pd.DataFrame({"rate": names, "when": when, "q2.5": np.exp(low), "q97.5": np.exp(high)})
        for when, (low, high) in ({"now": now} | ends).items()
    ]
    return pd.concat(tables, ignore_index=True)


def _share(sd: Array, log_rate: Array) -> float:
    return float(np.exp(np.log(sd / log_rate.std(axis=0, ddof=1)).mean()))


def _in_words(sweep: Sweep, brightest: float, with_intensity: bool) -> str:
    places = [index for index, light in enumerate(sweep) if light.blue]
    pulse = sweep[places[0]]
    words = f"{counted(len(places), 'blue pulse')} of {pulse.duration_s:.3g} s"
    words += f" at intensity {pulse.intensity * brightest:.3g}" * with_intensity
    if len(places) > 1:
        gap_s = sum(light.duration_s for light in sweep[places[0] + 1 : places[1]])
        words += f", {gap_s:.3g} s apart"
    if greens := [light.duration_s for light in sweep if light.green]:
        words += f", with {greens[0]:.3g} s of green {'between' if places[1:] else 'later'}"
    return words


def _plot(intervals: pd.DataFrame) -> p9.ggplot:
    labels = {"designed": "After this protocol", "repeated": "After a repeat", "now": "Now"}
    frame = intervals.assign(
        when=pd.Categorical(intervals["when"].map(labels), list(labels.values())),
        rate=pd.Categorical(intervals["rate"], intervals["rate"].unique()),
    )
    return (
        p9.ggplot(frame, p9.aes("q2.5", "when", xend="q97.5", yend="when", colour="when"))
        + p9.geom_segment(size=2.5)
        + p9.facet_wrap("rate", ncol=3, scales="free_x")
        + p9.scale_x_log10(breaks=theme.log_breaks, labels=short_numbers)
        + p9.scale_colour_manual([theme.FIT, theme.GREY, theme.INK], guide=None)
        + p9.labs(x="Expected 95% interval of the rate (1/s)", y="")
        + theme.theme(theme.grid_height(frame["rate"].nunique(), 3, 1.3))
    )
