"""Does the kinetic curve describe the recording?

The verdict is about size. The curve is set against the bins' means with only the fast noise allowed
for, as the scatter within the bins shows it: no fitted noise term can talk these checks round.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from melanozoo.melanopsin.kinetics.photocycle import Photocycle
from melanozoo.melanopsin.kinetics.rates import Scheme, SpectralScheme
from melanozoo.melanopsin.recording.light import Stretches
from melanozoo.melanopsin.results.curves import shown_samples
from melanozoo.melanopsin.results.metadata import KineticMetadata
from melanozoo.model import Check, FittedModel
from melanozoo.phrases import in_prose
from melanozoo.stats.arrays import Array
from melanozoo.stats.residuals import FALSE_ALARMS, Misfit, measure_misfit, power_limits

# As shares of the response; docs/melanopsin.md gives the reasons.
MISFIT_LIMIT, MISS_LIMIT, SAG_LIMIT, UNREST_LIMIT = 0.03, 0.10, 0.08, 0.10
_WINDOWS = (1, 2, 4, 8)  # bins
_SURE = 4.0  # standard errors
_LEAST_COVERAGE = 0.9
_SLOW_POWER_TOLERANCE = 1.5
_NOT_TO_BE_QUOTED = "The rates are not to be quoted."


@dataclass(frozen=True)
class _Cell:
    """One cell's bins. Currents are shares of its response, and positive in its direction."""

    bins: pd.DataFrame
    light: Stretches

    def misfit(self) -> Misfit:
        residual, variance, count = self.bins[["residual", "variance", "count"]].to_numpy().T
        return measure_misfit(residual, variance, count, 1)

    def largest_miss(self) -> tuple[float, float, str]:
        """The data less the curve where that is surest to be large, its error, and where."""
        windows = _windows(self.bins)
        worst = windows.loc[(windows["residual"].abs() - _SURE * windows["error"]).idxmax()]
        stretch, time_s = int(worst["stretch"]), worst["centre_s"]
        moment = "into the sweep" if self.light.opens_sweep[stretch] else "after the light goes off"
        since = _duration(time_s - self.light.start_s[stretch])
        where = f"{since} {'after the light goes on' if self.light.lit[stretch] else moment}"
        return worst["residual"], worst["error"], f"at {time_s:.4g} s ({where})"

    def sag(self) -> float:
        """The largest fall under steady light that is beyond doubt, and that the kinetics lack."""
        largest = 0.0
        for stretch, bins in self.bins.groupby("stretch"):
            if not self.light.blue[stretch] or len(bins) < 4:
                continue
            late = bins["centre_s"] > bins["centre_s"].iloc[-1] - self.light.duration_s[stretch] / 4
            early = _windows(bins[~late]) if not late.all() else _windows(bins.iloc[:1])
            peak = early.loc[(early["current"] - 2 * early["error"]).idxmax()]
            end = _windows(bins[late], [late.sum()]).iloc[0]
            fall = min(peak[name] - end[name] for name in ("current", "beyond_kinetics"))
            error = np.hypot(peak["error"], end["error"])
            if fall > max(_SURE * error, SAG_LIMIT + 2 * error):
                largest = max(largest, fall)
        return largest

    def unrest(self) -> float:
        """How far from rest a sweep that is taken to start there plainly starts."""
        before = self.bins[self.light.dormant[self.bins["stretch"]]]
        if before.empty:
            return 0.0
        first = before[before["sweep"] == before["sweep"].iloc[0]]
        rest, largest = _level(first.iloc[len(first) // 2 :]), 0.0
        for sweep, bins in before.groupby("sweep"):
            start, later = _level(bins.iloc[: (len(bins) + 1) // 2]), _level(bins.iloc[-1:])
            # It still relaxes; or it starts where the last sweep left off, and not at rest.
            found = [(start[0] - later[0], np.hypot(start[1], later[1]))]
            if len(last := self.bins[self.bins["sweep"] == sweep - 1].iloc[-2:]):
                end = _level(last)
                left_over = min(start[0] - rest[0], 2 * (end[0] - rest[0]))
                found.append((left_over, np.hypot(max(start[1], end[1]), rest[1])))
            largest = max(largest, *(size * (size > _SURE * error) for size, error in found))
        return largest


def check_fit(fit: FittedModel) -> list[Check]:
    metadata = KineticMetadata.of(fit)
    cells, mend = _cells(fit, metadata), _more_states(metadata.scheme)
    checks = [_misfit(cells, mend), _largest_miss(cells, mend), _sag(cells, mend)]
    if fit.options["initial"] == "rest":
        checks.append(_rest(cells))
    if fit.options["noise"] == "independent":
        checks.append(_slow_noise(metadata.slow_power))
    return [*checks, _coverage(shown_samples(fit))]


def _cells(fit: FittedModel, metadata: KineticMetadata) -> dict[str, _Cell]:
    light, stored = Stretches.of(fit), fit.group("constant_data").items()
    bins = pd.DataFrame({str(name)[4:]: v.to_numpy() for name, v in stored if v.dims == ("bin",)})
    cell = light.cell[bins["stretch"]]
    scale = (metadata.polarity / metadata.span)[cell]
    bins = bins.assign(
        current=scale * bins["current"],
        residual=scale * (bins["current"] - bins["curve"]),
        variance=scale**2 * bins["variance"],
    )
    bins["beyond_kinetics"] = bins["residual"] - scale * bins["run_down"]
    return {label: _Cell(bins[cell == k], light) for k, label in enumerate(metadata.cells)}


def _misfit(cells: dict[str, _Cell], mend: str) -> Check:
    found = {label: cell.misfit() for label, cell in cells.items()}
    over = [label for label, own in found.items() if own.rms > MISFIT_LIMIT]
    failing = [label for label in over if found[label].at_least > MISFIT_LIMIT / 2]
    worst = max(found, key=lambda label: found[label].rms)
    whose = f" in the worst cell, {worst}" if len(cells) > 1 else ""
    finding = (
        f"Beyond the fast noise, the curve is {found[worst].rms:.1%} of the response from the data"
        f"{whose} (rms; limit: {MISFIT_LIMIT:.0%})."
    )
    if failing and len(cells) > 1:
        finding += f" Over the limit: {in_prose(failing)}."
    elif over and not failing:
        finding += " The recording is too noisy to be sure that it is over."
    advice = f"{_NOT_TO_BE_QUOTED} Look at the residuals, and {mend}."
    return Check("misfit", not failing, finding, advice, float(found[worst].rms))


def _largest_miss(cells: dict[str, _Cell], mend: str) -> Check:
    misses = {label: cell.largest_miss() for label, cell in cells.items()}
    label = max(misses, key=lambda label: abs(misses[label][0]) - _SURE * misses[label][1])
    miss, error, where = misses[label]
    is_sure = abs(miss) > _SURE * error
    finding = (
        f"The clearest miss is{f' in cell {label}' if len(cells) > 1 else ''} {where}, where the "
        f"response is {'above' if miss > 0 else 'below'} the curve by {abs(miss):.1%} of its size "
        f"(limit, beyond the noise: {MISS_LIMIT:.0%})."
    )
    advice = (
        f"{_NOT_TO_BE_QUOTED} Check that the light's times are those of the recording, cut out any "
        f"artefact with --set window=A-B, or {mend}."
    )
    passed = not (is_sure and abs(miss) - 2 * error > MISS_LIMIT)
    return Check("residuals", bool(passed), finding, advice, float(abs(miss)))


def _sag(cells: dict[str, _Cell], mend: str) -> Check:
    sags = {label: cell.sag() for label, cell in cells.items()}
    largest = float(max(sags.values()))
    if not (sagging := [label for label, sag in sags.items() if sag > SAG_LIMIT]):
        finding = f"No sag under steady light of over {SAG_LIMIT:.0%} is left unexplained."
        return Check("sag", True, finding, value=largest)
    finding = (
        f"The current{f' of {in_prose(sagging)}' if len(cells) > 1 else ''} sags under steady "
        f"light, by up to {largest:.0%} of its size more than the kinetics can follow."
    )
    return Check("sag", False, finding, f"{_NOT_TO_BE_QUOTED} To mend it, {mend}.", largest)


def _rest(cells: dict[str, _Cell]) -> Check:
    unrest = {label: cell.unrest() for label, cell in cells.items()}
    label = max(unrest, key=lambda label: unrest[label])
    if unrest[label] <= UNREST_LIMIT:
        return Check("rest", True, "No sweep that is taken to start at rest plainly does not.")
    finding = (
        f"A sweep{f' of cell {label}' if len(cells) > 1 else ''} does not start at rest: before "
        f"its light, {unrest[label]:.0%} of the response is still there."
    )
    advice = (
        "If the sweeps were recorded back to back, use --set carry_over=yes; if light came before "
        "the recording, use --set initial=free."
    )
    return Check("rest", False, finding, advice, float(unrest[label]))


def _slow_noise(slow_power: Array) -> Check:
    """Without drift, slow residuals that pass for size still make the intervals too narrow."""
    squares, count = np.vstack([slow_power, slow_power.sum(axis=0)]).T  # each cell's, and all
    limit = power_limits(count, _SLOW_POWER_TOLERANCE, FALSE_ALARMS / len(count))[1]
    power = float((squares / count)[np.argmax(squares / count / limit)])
    return Check(
        "slow_noise",
        bool((squares / count < limit).all()),
        f"The slow part of the residuals has {power:,.1f} times the power that the noise allows.",
        "The intervals are too narrow. Use --set noise=drift.",
        power,
    )


def _coverage(shown: pd.DataFrame) -> Check:
    inside = float(shown["current"].between(shown["noisy_q2.5"], shown["noisy_q97.5"]).mean())
    return Check(
        "coverage",
        inside >= _LEAST_COVERAGE,
        f"{inside:.1%} of the samples lie inside the 95% predictive band.",
        "Single samples stray more than the band shows. Check any prior that you put on sigma.",
        inside,
        advisory=True,
    )


def _more_states(scheme: Scheme) -> str:
    if isinstance(scheme, Photocycle):
        larger = "four-state" if scheme.states < 4 else "six-state"
        return f"try --set scheme={larger if scheme.states < 6 else 'FILE, with your own'}"
    if isinstance(scheme, SpectralScheme):
        return "try --set states=3" if scheme.states == 2 else "fit fewer sweeps together"
    return "try melanopsin-tristate" if scheme.states == 2 else "try melanopsin-scheme"


def _windows(bins: pd.DataFrame, widths: list[int] | tuple[int, ...] = _WINDOWS) -> pd.DataFrame:
    """Means over runs of neighbouring bins, and the error that fast noise gives them."""
    count, names = bins["count"].to_numpy(float), ["current", "residual", "beyond_kinetics"]
    weighted = np.c_[bins[names].to_numpy() * count[:, None], bins["variance"] * count**2, count]
    running = np.vstack([0 * weighted[0], weighted.cumsum(axis=0)])
    widths = [width for width in widths if width <= len(bins)]
    sums = np.vstack([running[width:] - running[:-width] for width in widths])
    middle = np.concatenate([np.arange(len(bins) - width + 1) + width // 2 for width in widths])
    return pd.DataFrame(sums[:, :3] / sums[:, 4:], columns=names).assign(
        error=np.sqrt(sums[:, 3]) / sums[:, 4],
        stretch=bins["stretch"].to_numpy()[middle],
        centre_s=bins["centre_s"].to_numpy()[middle],
    )


def _level(bins: pd.DataFrame) -> Array:
    """The mean current, and its error."""
    weight = bins["count"].to_numpy() / bins["count"].sum()
    return np.array([weight @ bins["current"], np.sqrt(weight**2 @ bins["variance"])])


def _duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"
