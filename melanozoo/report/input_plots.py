"""Pictures of data as they were read, before any model: traces, spikes, or images."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import plotnine as p9

from melanozoo.io import CELL_LABELS, LIGHTS, REPEAT_LABELS, Column
from melanozoo.report import theme
from melanozoo.stats.arrays import Array, spread_over

_MOST_PANELS = 12
_MOST_TRACES = 40  # in a panel
_MOST_ROWS = 200  # of a raster
_MOST_SPIKES = 50_000
_MOST_POINTS = 2000  # in a trace
_MOST_PULSES = 500
_MOST_IN_A_LEGEND = 8
_GRADED_LIGHT = "light_per_s"
_LIGHT_COLOURS = {"blue": theme.SKY, "green": theme.GREEN, "on": theme.SKY}


def table_plot(
    frame: pd.DataFrame, columns: Sequence[Column], units: Mapping[str, str], has_onsets: bool
) -> p9.ggplot:
    """The signal against time; without a signal, a raster; without times, column by column."""
    frame = frame.reset_index(drop=True)
    signal = next((column.name for column in columns if column.measured), None)
    labels = [str(name) for name in frame if not pd.api.types.is_numeric_dtype(frame[name])]
    if "time_s" not in frame or (
        signal is None and set(frame) - {*labels, "time_s", "start_s", "end_s"}
    ):
        return _column_plot(frame.drop(columns=labels))
    if signal is None:
        plot, captions = _raster(frame, labels)
    else:
        plot, captions = _traces(frame, signal, labels)
        plot += p9.labs(y=theme.with_unit(signal.capitalize(), units.get(signal, "")))
    is_lit = any(name in frame for name in (*LIGHTS, _GRADED_LIGHT))
    if has_onsets or (frame["time_s"].min() < 0 < frame["time_s"].max() and not is_lit):
        plot += p9.geom_vline(xintercept=0, colour=theme.INK, linetype="dashed", size=0.5)
        captions.insert(0, f"The dashed line is {'each onset' if has_onsets else 'time 0'}.")
    x = "Time from the onset (s)" if has_onsets else "Time (s)"
    return plot + p9.labs(x=x, caption=" ".join(captions))


def _names(frame: pd.DataFrame, labels: Sequence[str], titled: Sequence[str] = ()) -> pd.Series:
    """Each row's labels as one category, in order of appearance."""
    if not labels:
        return pd.Series(pd.Categorical([""] * len(frame)), index=frame.index)
    codes = frame.groupby(list(labels), sort=False).ngroup().to_numpy()
    firsts = frame[list(labels)].iloc[np.unique(codes, return_index=True)[1]]
    texts = [
        ", ".join(_titled(name, value) if name in titled else value for name, value in row.items())
        for row in firsts.astype(str).to_dict("records")
    ]
    shown = list(theme.plain_labels(texts).values())
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(shown)), index=frame.index)


def _titled(name: object, value: str) -> str:
    title = "ROI" if name == "roi" else str(name)
    return value if value.lower().startswith(title.lower()) else f"{title} {value}"


def _evenly(codes: Array, most: int) -> Array:
    distinct = np.unique(codes)
    return np.isin(codes, distinct[spread_over(len(distinct), most)])


def _traces(frame: pd.DataFrame, signal: str, labels: list[str]) -> tuple[p9.ggplot, list[str]]:
    """A panel for each cell, or for each sweep where a few sweeps differ in their light."""
    repeats = [name for name in labels if name in REPEAT_LABELS]
    others = [name for name in labels if name not in repeats]
    others = [name for name in others if name in CELL_LABELS or frame[name].nunique() > 1]
    frame, captions = _shown_traces(frame, others, repeats)
    shade = _setting(frame, signal) or next(iter(repeats), "")
    frame = frame.assign(shade=_shades(frame, shade))
    traces = [rows.sort_values("time_s") for _, rows in frame.groupby("trace")]
    pulses = pd.concat([_pulses(rows) for rows in traces])
    points = pd.concat([_outline(rows, signal) for rows in traces])
    is_shared = _share_their_light(traces)
    if not is_shared and len(traces) <= _MOST_PANELS and repeats:
        panel = _names(frame, [*others, *repeats], [*CELL_LABELS, *repeats])
        points, pulses = (each.assign(panel=panel[each.index].array) for each in (points, pulses))
        shade = "" if shade in repeats else shade
    elif not is_shared:
        captions.append("The light differs between sweeps; all of it is shaded.")
    plot = p9.ggplot(points, p9.aes("time_s", "signal", group="trace"))
    spans = points.groupby("panel", observed=True)["time_s"].agg(np.ptp)
    # Files cropped to their own windows would each fill a corner of a shared axis.
    has_own_times = spans.min() < np.ptp(points["time_s"]) / 3
    if len(pulses):
        durations = spans[pulses["panel"]].to_numpy() if has_own_times else spans.max()
        plot = _with_light(plot, pulses.reset_index(drop=True), durations)
        if _GRADED_LIGHT in frame:
            captions.append("Shading is where the light is over half its peak.")
    plot = _with_lines(plot, points, shade)
    n_panels = points["panel"].nunique()
    n_columns = 1 if n_panels <= 4 else 2 if n_panels <= 8 else 3
    if others or n_panels > 1:
        plot += p9.facet_wrap("panel", ncol=n_columns, scales="free" if has_own_times else "free_y")
    return plot + theme.theme(max(theme.grid_height(n_panels, n_columns, 1.8), 3.8)), captions


def _shown_traces(
    frame: pd.DataFrame, others: list[str], repeats: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    """As many as can be told apart, with the columns `panel` and `trace`."""
    frame, captions = frame.assign(panel=_names(frame, others, CELL_LABELS)), []
    if (count := len(frame["panel"].cat.categories)) > _MOST_PANELS:
        frame = frame[_evenly(frame["panel"].cat.codes.to_numpy(), _MOST_PANELS)]
        captions.append(f"{_MOST_PANELS} of {count:,} are shown; choose others with --where.")
    labelled = frame.groupby(["panel", *repeats], sort=False, observed=True).ngroup()
    # A sweep without a label still begins where its time starts again.
    restarts = frame["time_s"].groupby(labelled).diff() < 0
    run = (restarts & (restarts.mean() < 0.1)).groupby(labelled).cumsum()
    frame = frame.assign(trace=frame.groupby([labelled, run], sort=False).ngroup())
    is_shown = frame.groupby("panel", observed=True)["trace"].transform(_evenly, _MOST_TRACES)
    if not is_shown.all():
        captions.append(f"Each panel shows up to {_MOST_TRACES} traces.")
    return frame[is_shown], captions


def _setting(frame: pd.DataFrame, signal: str) -> str:
    """A number such as the wavelength, of which each trace has one value among a few."""
    skipped = ["time_s", "sweep_start_s", "trace", signal, *LIGHTS]
    for name in frame.select_dtypes("number").columns.difference(skipped, sort=False):
        is_constant = (frame.groupby("trace")[name].nunique() == 1).all()
        if is_constant and 1 < frame[name].nunique() <= _MOST_IN_A_LEGEND:
            return str(name)
    return ""


def _shades(frame: pd.DataFrame, name: str) -> pd.Series:
    if name not in frame.select_dtypes("number"):
        return _names(frame, [name] * bool(name))
    values = frame.groupby("trace")[name].transform("max").astype("category")
    return values.cat.rename_categories(lambda value: f"{value:.12g}")


def _share_their_light(traces: Sequence[pd.DataFrame]) -> bool:
    """Within each panel, to a hundredth of the traces' length."""
    first: dict[object, Array] = {}
    for rows in traces:
        edges = _pulses(rows)[["start", "stop"]].to_numpy()
        like = first.setdefault(rows["panel"].iloc[0], edges)
        if like.shape != edges.shape or (abs(like - edges) > np.ptp(rows["time_s"]) / 100).any():
            return False
    return True


def _outline(rows: pd.DataFrame, signal: str) -> pd.DataFrame:
    """The lowest and highest sample of each stretch, so that no spike or artefact is lost."""
    values = rows[signal].to_numpy()
    if (size := -(-2 * len(rows) // _MOST_POINTS)) > 2:
        blocks = np.pad(values, (0, -len(values) % size), mode="edge").reshape(-1, size)
        lows, highs = (
            np.fmin(blocks, np.inf).argmin(axis=1),
            np.fmax(blocks, -np.inf).argmax(axis=1),
        )
        firsts = size * np.arange(len(blocks))
        rows = rows.iloc[np.unique(np.minimum([firsts + lows, firsts + highs], len(rows) - 1))]
    return rows[["time_s", "panel", "shade", "trace"]].assign(signal=rows[signal])


def _lights(rows: pd.DataFrame) -> dict[str, Array]:
    """When each is on, by its name in the legend."""
    if _GRADED_LIGHT in rows:
        level = np.nan_to_num(rows[_GRADED_LIGHT].to_numpy())
        return {"on": level > level.max() / 2}
    lights = {name: rows.get(name, 0 * rows["time_s"]).to_numpy() > 0 for name in LIGHTS}
    if "wavelength_nm" in rows:  # the column blue then stands for light of any colour
        lights["on"] = lights.pop("blue")
    return lights


def _pulses(rows: pd.DataFrame) -> pd.DataFrame:
    times, found = rows["time_s"].to_numpy(), []
    for light, is_on in _lights(rows).items():
        edges = np.flatnonzero(np.diff(is_on, prepend=False, append=False))[: 2 * _MOST_PULSES]
        starts, stops = edges[::2], np.minimum(edges[1::2], len(rows) - 1)
        pulses = rows[["panel"]].iloc[starts]
        found.append(pulses.assign(light=light, start=times[starts], stop=times[stops]))
    return pd.concat(found)


def _with_light(plot: p9.ggplot, pulses: pd.DataFrame, duration: float | Array) -> p9.ggplot:
    # A pulse of a millisecond must still show.
    pulses = pulses.assign(stop=np.maximum(pulses["stop"], pulses["start"] + duration / 200))
    # Nor may one darken because the sweeps' pulses differ by a sample.
    ends = pulses[["start", "stop"]].div(duration / 400, axis=0).round()
    pulses = pulses[~pulses.assign(start=ends["start"], stop=ends["stop"]).duplicated().to_numpy()]
    shading = p9.aes(xmin="start", xmax="stop", fill="light")
    return (
        plot
        + p9.geom_rect(shading, pulses, ymin=-np.inf, ymax=np.inf, alpha=0.3, inherit_aes=False)
        + p9.scale_fill_manual(_LIGHT_COLOURS, name="Light")
    )


def _with_lines(plot: p9.ggplot, points: pd.DataFrame, shade: str) -> p9.ggplot:
    if not shade or not 1 < (count := points["shade"].nunique()) <= _MOST_IN_A_LEGEND:
        alpha = 1 if points["trace"].nunique() == points["panel"].nunique() else 0.35
        return plot + p9.geom_line(colour=theme.DATA, size=0.35, alpha=alpha, na_rm=True)
    n_letters = sum(len(each) + 4 for each in points["shade"].unique())
    return (
        plot
        + p9.geom_line(p9.aes(colour="shade"), size=0.4, na_rm=True)
        + p9.scale_colour_manual(theme.colours(count), name=theme.plain(shade))
        + p9.guides(colour=p9.guide_legend(nrow=1 + n_letters // 70, override_aes={"size": 1.2}))
    )


def _raster(frame: pd.DataFrame, labels: list[str]) -> tuple[p9.ggplot, list[str]]:
    """A row for each train, with a grey bar where the file says how long it was recorded."""
    labels = sorted(labels, key=lambda name: (name in REPEAT_LABELS, name in CELL_LABELS))
    frame = frame.assign(train=_names(frame, labels, CELL_LABELS + REPEAT_LABELS))
    captions = []
    if (count := len(frame["train"].cat.categories)) > _MOST_ROWS:
        frame = frame[_evenly(frame["train"].cat.codes.to_numpy(), _MOST_ROWS)]
        captions.append(f"{_MOST_ROWS} of {count:,} trains are shown; choose with --where.")
    frame = frame.assign(row=pd.factorize(frame["train"])[0])
    trains, spikes = frame.drop_duplicates("row"), frame.dropna(subset="time_s")
    if len(spikes) > _MOST_SPIKES:
        spikes = spikes.iloc[spread_over(len(spikes), _MOST_SPIKES)]
        captions.append(f"{_MOST_SPIKES:,} of the spikes are shown.")
    plot = p9.ggplot()
    if "start_s" in frame or "end_s" in frame:
        limits = {"start_s": -np.inf, "end_s": np.inf}
        windows = trains.reindex(columns=["row", *limits]).fillna(limits)
        bars = p9.aes(xmin="start_s", xmax="end_s", ymin="row - 0.42", ymax="row + 0.42")
        plot += p9.geom_rect(bars, windows, fill=theme.GREY, alpha=0.2)
        captions.append("Grey is the time recorded.")
    ticks = p9.aes(x="time_s", xend="time_s", y="row - 0.35", yend="row + 0.35")
    named = trains.iloc[spread_over(len(trains), 36)]
    names = list(named["train"].astype(str))
    plot += p9.geom_segment(ticks, spikes, colour=theme.DATA, size=0.4)
    plot += p9.scale_y_reverse(
        breaks=list(named["row"]), labels=names, limits=(len(trains) - 0.5, -0.5)
    )
    height = float(np.clip(1.2 + 0.25 * len(trains), 2, 8))
    plot = plot + p9.labs(y="") + theme.theme(height)
    return plot + p9.theme(panel_grid_major_y=p9.element_blank()), captions


def _column_plot(numbers: pd.DataFrame) -> p9.ggplot:
    shown = numbers.iloc[spread_over(len(numbers), _MOST_POINTS), :_MOST_PANELS]
    points = shown.assign(**{"Row ": shown.index + 1}).melt("Row ", value_name="Value ")
    return (
        p9.ggplot(points, p9.aes("Row ", "Value "))
        + p9.geom_point(colour=theme.DATA, size=0.6, na_rm=True)
        + p9.facet_wrap("variable", ncol=1, scales="free_y")
        + theme.theme(theme.grid_height(shown.shape[1], 1))
    )


def image_plot(array: Array) -> p9.ggplot:
    """`array[cell, y, x, colour]`, with any lags: each pixel's value that is farthest from 0."""
    if array.ndim == 5 and array.shape[-1] == 3:
        array = np.moveaxis(array, 1, -1)
    chosen = spread_over(len(array), _MOST_PANELS)
    stack = np.nan_to_num(array[chosen]).reshape(len(chosen), *array.shape[1:3], -1)
    peaks = np.take_along_axis(stack, np.abs(stack).argmax(axis=-1)[..., None], -1)[..., 0]
    image, y, x = np.indices(peaks.shape).reshape(3, -1)
    names = pd.Categorical.from_codes(image, pd.Index([f"cell {at}" for at in chosen]))
    pixels = pd.DataFrame({"image": names, "y": y, "x": x, "value": peaks.ravel()})
    caption = f"{len(chosen)} of {len(array):,} are shown." * (len(chosen) < len(array))
    return (
        p9.ggplot(pixels, p9.aes("x", "y", fill="value"))
        + p9.geom_raster()
        + p9.scale_fill_gradient2(theme.BLUE, "white", theme.VERMILION, name="Strongest value")
        + p9.scale_y_reverse()
        + p9.coord_fixed(expand=False)
        + p9.facet_wrap("image", ncol=4)
        + p9.labs(x="x (pixels)", y="y (pixels)", caption=caption)
        + theme.theme(
            theme.grid_height(len(chosen), 4, 0.3 + min(1.8 * y.max() / max(x.max(), 1), 3))
        )
        + p9.theme(legend_position="right")
    )
