"""The findings and the model as fitted, in sentences for a paper."""

import numpy as np

from melanozoo.cones.mosaic.lattice import NO_CONE, SITES_PER_PIXEL, TYPES, site_centres
from melanozoo.cones.recording.stas import ESTIMATE
from melanozoo.cones.results.posterior import MosaicMetadata, claim
from melanozoo.model import FittedModel, estimate
from melanozoo.phrases import counted, in_prose

SURE = 0.9
_HOW = {
    "lazy": "One map was built by placing cones in order of their evidence.",
    "greedy": "One map was built by adding the best cone until none raised the likelihood.",
    "mcmc": "Maps were sampled by {moves}.",
    "cast": "Maps were sampled by {moves}, coupled by swaps to a chain under adaptive simulated "
    "tempering (CAST; Salakhutdinov 2010) on {levels} levels.",
}


def findings_text(fit: FittedModel) -> list[str]:
    cones, posterior = fit.group("cones"), fit.posterior
    cells = f"The STAs of {counted(fit.group('observed_data').sizes['cell'], 'ganglion cell')}"
    if not cones.sizes["cone"]:
        return [f"{cells} showed no cone above the noise."]
    if fit.is_mcmc:
        sure = cones.isel(cone=cones["probability"].to_numpy() > SURE)
        chances = sure["type_probability"].to_numpy()
        counts = (chances > SURE).sum(axis=1)
        kinds = [f"{count:,} {name}" for count, name in zip(counts, TYPES, strict=True)]
        sentences = [
            f"{cells} placed {counted(sure.sizes['cone'], 'cone')} with a probability above "
            f"{SURE}: {', '.join(kinds)} and {sure.sizes['cone'] - counts.sum():,} of uncertain "
            "type."
        ]
        if chances[:2].any():
            share = estimate(_percent_l(fit, sure[["y_px", "x_px"]].to_dataframe().to_numpy()), "%")
            sentences.append(f"Of the L and M cones among them, {share} were L.")
    else:
        found = counted(cones.sizes["cone"], "cone")
        sentences = [f"{cells} gave {found} in a {fit.options['method']} search."]
    if "cone_sd" in posterior:
        sentences.append(f"A cone's receptive field had an sd of {estimate(posterior['cone_sd'])}.")
    return sentences


def _percent_l(fit: FittedModel, places: np.ndarray) -> np.ndarray:
    """[chain, draw]: of the L and M cones at these places."""
    maps, observed = fit.group("mosaics")["site"].to_numpy(), fit.group("observed_data")
    *sites, kind = np.unravel_index(maps.clip(0), fit.group("constant_data")["evidence"].shape)
    origin = [observed[axis][0].item() for axis in "yx"]
    positions = site_centres(np.stack(sites, axis=-1)) + origin
    counts = (maps != NO_CONE) & (claim(places, positions, MosaicMetadata.of(fit).exclusion) >= 0)
    n_l, n_m = ((counts & (kind == each)).sum(axis=2) for each in (0, 1))
    return 100 * n_l / np.maximum(n_l + n_m, 1)


def methods_text(fit: FittedModel) -> str:
    options, metadata = fit.options, MosaicMetadata.of(fit)
    sweep = "round of moves guided by the warm-up" if metadata.guided else "Gibbs sweep"
    moves = (
        "births, deaths, recolourings, shifts that push neighbours, and Gibbs updates of "
        f"small windows, with {metadata.thin:,} iterations and one {sweep} a draw"
    )
    how = _HOW[options["method"]].format(moves=moves, levels=options["levels"])
    maps = "There was no such cone." if metadata.empty else f"{_prior(metadata.log_activity)} {how}"
    return (
        "Each ganglion cell was modelled as a linear-nonlinear-Poisson neuron whose filter is "
        "a weighted sum of shared L, M and S cones (Sadeghi et al. 2013), each a Gaussian of "
        f"sd {metadata.cone_sd:g} px on a quarter-pixel lattice. No two cones could lie "
        f"within {metadata.exclusion:g} px. {_estimated(fit)}{_weights(fit)} {maps}"
    )


def _estimated(fit: FittedModel) -> str:
    words = {"cone_sd": "that sd", "exclusion": "that distance"}
    which = [word for name, word in words.items() if fit.options[name] == ESTIMATE]
    if not which:
        return ""
    return f"A fit of freely placed cones to the brightest patch gave {in_prose(which)}. "


def _weights(fit: FittedModel) -> str:
    floor = f"needed, on its own, over {MosaicMetadata.of(fit).min_evidence:.1f} nats of evidence."
    if not fit.is_mcmc or fit.options["map_prior"] != "local":
        return f"The weights were integrated out, and every cone {floor}"
    return (
        "Each weight was integrated out under a normal prior, set from the same cell's weights on "
        "the nearby cones of a greedy map (empirical Bayes)."
        + ("" if fit.options["min_evidence"] is None else f" Every cone {floor}")
    )


def _prior(log_activity: tuple[float, ...]) -> str:
    if not any(log_activity):
        return "The prior was flat over maps."
    per_pixel = [f"{value:.2g}" for value in SITES_PER_PIXEL**2 * np.exp(log_activity)]
    return (
        "The prior over maps was a hard-core point process, whose activities for L, M and S "
        f"cones ({in_prose(per_pixel)} per pixel) were estimated from a greedy map by "
        "pseudo-likelihood."
    )
