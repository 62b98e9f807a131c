"""Pictures of a mosaic. Images have y downwards, as the STAs' arrays do."""

from typing import Any

import numpy as np
import pandas as pd
import plotnine as p9
from matplotlib.colors import to_rgb

from melanozoo.cones.inference.search import METHODS
from melanozoo.cones.results.posterior import MosaicMetadata
from melanozoo.model import FittedModel, Plot
from melanozoo.report import theme

TYPE_COLOURS = {"L": "#E8380D", "M": "#00A86B", "S": "#2D5BFF"}
_LONGEST_RASTER = 320
_FIELD_PX = 26


def _hex(rgb: np.ndarray) -> list[str]:
    packed = (255 * rgb.clip(0, 1)).round().astype(int).reshape(-1, 3) @ [65536, 256, 1]
    return [f"#{value:06x}" for value in packed.tolist()]


def _raster(image: np.ndarray, y: np.ndarray, x: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"y": y.repeat(len(x)), "x": np.tile(x, len(y)), "colour": _hex(image)})


def _map_frame(fit: FittedModel, margin_px: float = 0.0) -> tuple[list[Any], float]:
    """The axes that the maps share, and the size of a pixel in inches."""
    observed = fit.group("observed_data")
    (top, bottom), (left, right) = (observed[a].to_numpy()[[0, -1]] + [0, 1] for a in "yx")
    inches = min(8.2 / (right - left + 2 * margin_px), 7.5 / (bottom - top + 2 * margin_px))
    layers = [
        p9.scale_x_continuous(limits=(left, right), expand=(0, margin_px)),
        p9.scale_y_reverse(limits=(bottom, top), expand=(0, margin_px)),
        p9.coord_fixed(),
        p9.labs(x="x (px)", y="y (px)"),
        theme.theme(inches * (bottom - top + 2 * margin_px) + 1.0),
    ]
    return layers, inches


def evidence_map(fit: FittedModel) -> p9.ggplot:
    constant = fit.group("constant_data")
    step = -(-max(constant["evidence"].shape) // _LONGEST_RASTER)
    evidence = constant["evidence"].coarsen(y_px=step, x_px=step, boundary="trim").mean()
    # Undoing the colour matrix pulls apart the L and M cones, whose evidence is much alike.
    rgb = (evidence.to_numpy() @ np.linalg.pinv(constant["colours"].to_numpy()).T).clip(0)
    brightest = max(np.quantile(rgb.max(axis=2), 0.99), MosaicMetadata.of(fit).min_evidence, 1e-9)
    pixels = _raster((rgb / brightest) ** 0.7, evidence["y_px"].values, evidence["x_px"].values)
    return (
        p9.ggplot(pixels, p9.aes("x", "y", fill="colour"))
        + p9.geom_raster()
        + p9.scale_fill_identity()
        + _map_frame(fit)[0]
    )


def posterior_map(fit: FittedModel) -> p9.ggplot | None:
    cones = fit.group("cones")
    if not cones.sizes["cone"]:
        return None
    exclusion = MosaicMetadata.of(fit).exclusion
    layers, inches = _map_frame(fit, exclusion / 2)  # so that no disc is cut
    rows = cones[["y_px", "x_px", "probability"]].to_dataframe()
    pure = np.array([to_rgb(colour) for colour in TYPE_COLOURS.values()])
    rows["mix"] = _hex(cones["type_probability"].to_numpy().T @ pure)
    key = pd.DataFrame({"type": list(TYPE_COLOURS), **rows.iloc[0][["y_px", "x_px"]]})
    size = 0.8 * exclusion * inches * 72 / np.sqrt(np.pi)
    return (
        p9.ggplot(rows, p9.aes("x_px", "y_px"))
        + p9.geom_point(p9.aes(colour="type"), key, alpha=0, size=0)
        + p9.geom_point(p9.aes(fill="mix", alpha="probability"), size=size, stroke=0)
        + p9.scale_fill_identity()
        + p9.scale_alpha_identity()
        + p9.scale_colour_manual(TYPE_COLOURS, name="Cone type")
        + p9.guides(colour=p9.guide_legend(override_aes={"alpha": 1, "size": 5}))
        + layers
    )


def _shown_cells(fit: FittedModel) -> list[int]:
    return fit.group("posterior_predictive")["cell"].to_numpy().tolist()


def receptive_fields(fit: FittedModel) -> p9.ggplot:
    fields, cells = fit.group("receptive_fields"), _shown_cells(fit)
    kinds = {"raw STA": fit.group("observed_data")["sta"], **fields.data_vars}
    panels = []
    for cell in cells:
        fitted = fields["denoised"].sel(cell=cell).to_numpy()
        power = np.square(fitted).sum(axis=2)
        window = tuple(_about_peak(power.sum(axis=1 - axis)) for axis in (0, 1))
        scale = np.abs(fitted).max() or np.abs(kinds["raw STA"].sel(cell=cell)).max().item()
        for kind, images in kinds.items():
            image = 0.5 + 0.5 * images.sel(cell=cell).to_numpy()[window] / scale
            pixels = _raster(image, *(np.arange(length) for length in image.shape[:2]))
            panels.append(pixels.assign(cell=f"cell {cell}", kind=kind))
    rows = pd.concat(panels, ignore_index=True)
    for name in "cell", "kind":
        rows[name] = pd.Categorical(rows[name], rows[name].unique())
    return (
        p9.ggplot(rows, p9.aes("x", "-y", fill="colour"))
        + p9.geom_raster()
        + p9.scale_fill_identity()
        + p9.facet_grid("cell", "kind")
        + p9.coord_fixed(expand=False)
        + theme.theme(0.4 + 2.0 * len(cells), width=6.6)
        + p9.theme(axis_text=p9.element_blank(), axis_title=p9.element_blank())
    )


def _about_peak(power: np.ndarray) -> slice:
    """The stretch of pixels that holds the most power, with the peak near its middle."""
    taper = np.hanning(_FIELD_PX + 2)[1:-1]
    start = np.convolve(power, taper, "valid").argmax() if len(power) > _FIELD_PX else 0
    return slice(start, start + _FIELD_PX)


def weights(fit: FittedModel) -> p9.ggplot | None:
    cells, rows = _shown_cells(fit), fit.group("weights").to_dataframe()
    rows = rows[rows["cell"].isin(cells) & (rows["connected"] > 0.1)].copy()
    if rows.empty:
        return None
    kinds = fit.group("cones")["type_probability"].idxmax("type").to_numpy()
    rows["type"] = kinds[rows["cone"]]
    rows["rank"] = rows["weight"].abs().groupby(rows["cell"]).rank("first", ascending=False)
    rows["cell"] = pd.Categorical(rows["cell"], cells).rename_categories("cell {}".format)
    return (
        p9.ggplot(rows, p9.aes("rank", "weight", colour="type"))
        + p9.geom_hline(yintercept=0, colour=theme.GREY)
        + p9.geom_pointrange(p9.aes(ymin="weight - 2 * sd", ymax="weight + 2 * sd"), fatten=2)
        + p9.facet_wrap("cell", ncol=2, scales="free")
        + p9.scale_colour_manual(TYPE_COLOURS, name="Cone type")
        + p9.scale_x_continuous(breaks=lambda limits: range(5, int(limits[1]) + 1, 5))
        + p9.labs(x="The cell's cones, strongest first", y="Weight")
        + theme.theme(theme.grid_height(rows["cell"].nunique(), 2, 2.0))
    )


def progress(fit: FittedModel) -> p9.ggplot | None:
    if MosaicMetadata.of(fit).empty or fit.prior_only:
        return None
    rows = fit.group("progress").to_dataframe().query("cpu_seconds > 0").copy()
    if rows.empty:
        return None
    rows["line"] = rows["method"] + rows["run"].astype(str)
    rows["method"] = pd.Categorical(rows["method"], METHODS).remove_unused_categories()
    ends = rows.groupby("line").tail(1)
    best, worst = rows["bits_per_spike"].max(), ends["bits_per_spike"].min()
    span = max(best - worst, 0.002 * abs(best))
    low = worst - 0.6 * span
    first = rows["cpu_seconds"][rows["bits_per_spike"] >= low].min()
    return (
        p9.ggplot(rows, p9.aes("cpu_seconds", "bits_per_spike", colour="method", group="line"))
        + p9.geom_path(size=0.6)
        + p9.geom_point(data=ends, size=2)
        + p9.scale_x_log10(labels=lambda breaks: [f"{value:g}" for value in breaks])
        + p9.coord_cartesian(
            xlim=(0.7 * first, rows["cpu_seconds"].max()), ylim=(low, best + 0.05 * span)
        )
        + p9.scale_colour_manual(dict(zip(METHODS, theme.PALETTE, strict=False)))
        + p9.labs(x="CPU seconds", y="Bits per spike")
        + theme.theme(3.6)
    )


PLOTS = (
    Plot(
        "predictive",
        "Receptive fields",
        "Cells from the strongest to a weak one, up to 26 px about each field; grey is zero. "
        "Denoised is the posterior mean. Thresholded keeps the weights over 2 sd from zero.",
        receptive_fields,
    ),
    Plot(
        "map",
        "Cone map",
        "A cone is as opaque as it is probable. A mixed colour is doubt about its type. A gap "
        "may hold a cone that no recorded cell sees.",
        posterior_map,
    ),
    Plot(
        "evidence",
        "Evidence for cones",
        "How well one cone alone at each place explains the STAs. Yellow, green and blue favour "
        "L, M and S cones. The data say nothing about the dark parts.",
        evidence_map,
    ),
    Plot(
        "weights",
        "Weights of cells on cones",
        "Posterior mean and 2 sd, for the cells shown above; weights.csv holds every cell's. A "
        "long bar usually means that the cone or the connection is in doubt.",
        weights,
    ),
    Plot(
        "progress",
        "The methods against time",
        "The log likelihood of the current map under this fit's prior on weights, one line a "
        "chain. Draws lie a little below the best map, so cast steps down when its annealing ends. "
        "In a cast fit, mcmc is one short chain for comparison.",
        progress,
    ),
)
