"""How well is a whole trial of a real cell predicted from the others?

Run as `python -m studies.fluorescence_held_out`, with MELANOZOO_REAL_DATA set.
"""

import numpy as np
import pandas as pd
from scipy import linalg, optimize, stats

import melanozoo as mz
from melanozoo.fluorescence.gp.bumps import Bumps, Regression
from melanozoo.fluorescence.gp.frames import Frames
from studies.real_data import REAL_DATA


def exact_density(train, test, start):
    """A plain GP at its maximum likelihood, with a dense kernel for the prediction."""
    time, centre = train["time_s"].to_numpy(), train["fluorescence"].mean()
    value = train["fluorescence"].to_numpy() - centre
    frames = Frames.of(time, value)

    def loss(logs):
        regression = Regression(frames, Bumps.of(np.exp(logs[0]), frames.span))
        return -regression.log_evidence(*np.exp(logs[1:]))

    logs = np.log(start)
    scale, signal, noise = np.exp(optimize.minimize(loss, logs, bounds=logs[:, None] + [-2, 2]).x)
    own, cross = (
        signal**2
        * np.exp(-0.5 * np.minimum(np.subtract.outer(time, other) / scale, 10).clip(-10) ** 2)
        for other in (time, test["time_s"].to_numpy())
    )
    root = linalg.cholesky(own + noise**2 * np.eye(len(time)), lower=True)
    weights = linalg.solve_triangular(root, cross, lower=True)
    mean = centre + weights.T @ linalg.solve_triangular(root, value, lower=True)
    sd = np.sqrt(signal**2 + noise**2 - (weights**2).sum(axis=0))
    return stats.norm.logpdf(test["fluorescence"], mean, sd).mean()


def held_out_densities(model, cell, repeat):
    """The mean log density of a z-scored sample, with each repeat held out in turn."""
    cell, rows = cell.assign(fluorescence=stats.zscore(cell["fluorescence"])), []
    for held in np.unique(repeat):
        train, test, row = cell[repeat != held], cell[repeat == held], {}
        for name, noise in (("default", "trials"), ("plain", "plain")):
            fit = mz.fit(model, train, method="map", noise=noise, quiet=True)
            row[name] = fit.predict(test)["log_density"].mean()
        if model == "fluorescence-gp":
            row["exact"] = exact_density(train, test, fit.summary()["mean"].to_numpy())
        rows.append(row)
    return pd.DataFrame(rows).mean()


def main():
    for name in ("bipolar_glutamate.csv", "rgc_chirp.csv", "rgc_moving_bar.csv"):
        for roi, cell in pd.read_csv(REAL_DATA / "fluorescence" / name).groupby("roi"):
            model, repeat = "fluorescence-gp", cell["trial"]
            if "direction_deg" in cell:
                model, repeat = (
                    "fluorescence-anova",
                    repeat.groupby(cell["direction_deg"]).rank(method="dense"),
                )
            print(name, roi, held_out_densities(model, cell, repeat).round(3).to_dict(), flush=True)


if __name__ == "__main__":
    main()
