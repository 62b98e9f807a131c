"""The protocol that a model proposes for the next recording, as `mz.design` returns it."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import pandas as pd

from melanozoo.model import Designs
from melanozoo.options import Options, resolve_options
from melanozoo.report.figures import save_plot
from melanozoo.results.fit import Fit
from melanozoo.results.storage import PathLike, csv_path, save_table

if TYPE_CHECKING:
    from plotnine import ggplot


class NextProtocol(pd.DataFrame):
    """A table that `predict` takes, with the `intervals` that it should give, and a `verdict`."""

    _metadata: ClassVar[list[str]] = ["verdict", "intervals", "_picture"]
    verdict: str
    intervals: pd.DataFrame
    _picture: ggplot

    def plot(self) -> ggplot:
        """The intervals now, and as expected."""
        return self._picture

    def save(self, out: PathLike) -> list[Path]:
        """Write the protocol to `out`, and beside it the intervals as a table and a picture."""
        path = csv_path(out, "protocol")
        table, picture = (path.with_suffix(f".intervals.{kind}") for kind in ("csv", "png"))
        save_table(pd.DataFrame(self), path)
        save_table(self.intervals, table)
        save_plot(self.plot(), picture)
        return [path, table, picture]


def next_protocol(model: Designs, fit: Fit, options: Options, out: PathLike | None) -> NextProtocol:
    found = model.design(fit, resolve_options(model.design_options, options))
    protocol, diagnosis = NextProtocol(found.protocol), fit.diagnose()
    protocol.verdict, protocol.intervals = found.verdict, found.intervals
    protocol._picture = found.plot
    if diagnosis.converged is False or diagnosis.describes_data is False:
        protocol.verdict += " The fit failed its checks, so take this as a rough guide."
    if out is not None:
        protocol.save(out)
    return protocol
