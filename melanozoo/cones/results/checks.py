"""Have the chains found the same cones, and do those cones explain the STAs?"""

import numpy as np

from melanozoo.cones.recording.scale import measure_scale
from melanozoo.cones.recording.stas import ESTIMATE
from melanozoo.cones.results.posterior import MosaicMetadata
from melanozoo.model import Check, FittedModel

_DISAGREEMENT = 0.5
_NOISE_LIMITS = (0.7, 4.0)
_MOST_UNEXPLAINED = 0.1
_WIDTH_TOLERANCE = 0.12
_EXCLUSION_LIMITS = (0.7, 1.15)
"""Of the estimate. Above, real neighbours are forbidden; below, one cone can pass for two."""
_BLURRED = "Neighbouring cones overlap too much for their size to be measured."
_ESTIMATE_BOTH = "Fit again with --set cone_sd=estimate --set exclusion=estimate."


def sampler_checks(fit: FittedModel) -> list[Check]:
    metadata = MosaicMetadata.of(fit)
    if metadata.empty:
        return []
    if not fit.is_mcmc:
        return [_search(fit)]
    checks = [_agreement(fit)] if fit.posterior.sizes["chain"] > 1 else []
    return [*checks, _ladder(metadata)] if metadata.level_visits.size else checks


def _search(fit: FittedModel) -> Check:
    """A search never takes a cone back, though later ones may leave it with nothing to explain."""
    chances = fit.group("cones")["probability"].to_numpy()
    idle = int((chances < 0.5).sum())
    return Check(
        "search",
        idle == 0,
        f"Removing a cone would improve the map for {idle:,} of {len(chances):,} cones.",
        "The search stopped short of the best map. Use method=cast.",
        idle,
        advisory=idle <= 0.05 * len(chances),
    )


def _agreement(fit: FittedModel) -> Check:
    """R-hat of two totals is blind to chains that hold as many cones in different places."""
    by_chain = fit.group("cones")["chain_probability"].to_numpy()
    disputed, total = int((np.ptp(by_chain, axis=0) > _DISAGREEMENT).sum()), by_chain.shape[1]
    few = disputed <= 0.01 * total
    more = "twice the --warmup and --draws" if fit.options["method"] == "cast" else "method=cast"
    return Check(
        "same_map",
        disputed == 0,
        f"The chains' probabilities differ by over {_DISAGREEMENT} for {disputed:,} of "
        f"{total:,} cones.",
        f"The chains have not mixed {'there' if few else 'and hold different maps'}: see "
        f"chain_range in cone_details.csv. Run again with {more}.",
        disputed,
        advisory=few,
    )


def _ladder(metadata: MosaicMetadata) -> Check:
    visits, swaps = metadata.level_visits, metadata.accepted.get("swap", 0)
    fewest = int((visits > 0).sum(axis=1).min())
    return Check(
        "ladder",
        fewest == visits.shape[1],
        f"Each tempered chain visited at least {fewest} of {visits.shape[1]} levels; "
        f"{swaps:,} swaps were accepted.",
        "That slows the search for other maps and does not bias the draws. A longer --warmup "
        "tunes the ladder better.",
        fewest,
        advisory=True,
    )


def model_checks(fit: FittedModel) -> list[Check]:
    ratio = MosaicMetadata.of(fit).noise_ratio
    checks = [] if ratio is None else [_noise(fit, ratio)]
    if not fit.group("weights").sizes["connection"]:
        advice = (
            "Check the axes of sta, n_spikes, stimulus_variance, cone_sd and the roi; or record "
            "for longer."
        )
        return [*checks, Check("signal", False, "No cone stands out from the noise.", advice)]
    return [*checks, _residual(fit), *_sizes(fit)]


def _noise(fit: FittedModel, ratio: float) -> Check:
    """Bursts add some noise, which the fit allows for. Nothing but a wrong scale takes it away."""
    variance = fit.group("constant_data")["stimulus_variance"].item()
    return Check(
        "noise",
        _NOISE_LIMITS[0] < ratio < _NOISE_LIMITS[1],
        f"The median STA's noise has {ratio:.2f} times the variance that its spike count implies.",
        "The STAs must be plain averages, not smoothed, masked or rescaled. If they are, give "
        f"--set stimulus_variance={ratio * variance:.3g}.",
        ratio,
    )


def _precisions(fit: FittedModel) -> np.ndarray:
    constant = fit.group("constant_data")
    return (constant["effective_spikes"] / constant["stimulus_variance"]).to_numpy()


def _residual(fit: FittedModel) -> Check:
    """Power left over, beyond noise, on the pixels that the fitted receptive fields cover."""
    sta = fit.group("observed_data")["sta"].to_numpy()
    denoised = fit.group("receptive_fields")["denoised"].to_numpy()
    left = explained = count = 0.0
    for raw, fitted, precision in zip(sta, denoised, _precisions(fit), strict=True):
        power = np.square(fitted).sum(axis=2)
        covered = power > 0.003 * power.max()
        left += precision * np.square(raw[covered] - fitted[covered]).sum()
        explained += precision * power.sum()
        count += 3 * covered.sum()
    excess = max(left - count, 0.0)
    share = float(excess / (excess + explained))
    return Check(
        "residual",
        bool(share < _MOST_UNEXPLAINED or excess < 4 * np.sqrt(2 * count)),
        f"Beyond noise, the cones leave {share:.0%} of the receptive fields' power unexplained "
        f"(limit: {_MOST_UNEXPLAINED:.0%}).",
        "Compare the raw and denoised fields. Check colours, and try --set cone_sd=estimate "
        "--set exclusion=estimate.",
        share,
    )


def _sizes(fit: FittedModel) -> list[Check]:
    """The width and the exclusion that the user gave, against those that the STAs show."""
    cone_sd, exclusion = fit.options["cone_sd"], fit.options["exclusion"]
    if MosaicMetadata.of(fit).blurred:
        advice = "The estimates may be far too high. Give cone_sd and exclusion from the anatomy."
        return [Check("cone_width", False, _BLURRED, advice)]
    if cone_sd == exclusion == ESTIMATE:
        return [Check("cone_width", True, "The cones stand far enough apart to be measured.")]
    sta, colours = fit.group("observed_data")["sta"], fit.group("constant_data")["colours"]
    scale = measure_scale(sta.to_numpy(), _precisions(fit), colours.to_numpy())
    if scale is None or scale.is_blurred:
        finding = _BLURRED if scale else "Too few cones stand out to measure their size."
        advice = "Make sure of cone_sd and exclusion."
        return [Check("cone_width", False, finding, advice, advisory=True)]
    checks = []
    if cone_sd != ESTIMATE:
        near = abs(np.log(cone_sd / scale.cone_sd)) < max(_WIDTH_TOLERANCE, 4 * scale.log_error)
        finding = f"The STAs show cones of sd {scale.cone_sd:.2f} px; cone_sd is {cone_sd:.2f}."
        checks.append(Check("cone_width", bool(near), finding, _ESTIMATE_BOTH, scale.cone_sd))
    if exclusion != ESTIMATE:
        suited = scale.exclusion
        low, high = np.multiply(_EXCLUSION_LIMITS, suited).tolist()
        finding = f"Their spacing suits an exclusion of {suited:.2f} px; it is {exclusion:.2f}."
        suits, is_low = low < exclusion < high, exclusion <= low
        checks.append(
            Check("cone_spacing", suits, finding, _ESTIMATE_BOTH, suited, advisory=is_low)
        )
    return checks
