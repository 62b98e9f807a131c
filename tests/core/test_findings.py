import json

import numpy as np
import pytest

import melanozoo as mz
from melanozoo.extend import Check, estimate
from melanozoo.model import ratio_sentence, three_digits
from tests.support import QUICK, cells, decay


def spread(low, median, high):
    return np.interp(np.linspace(0, 1, 1001), [0.025, 0.5, 0.975], [low, median, high])


@pytest.mark.parametrize(
    ("draws", "unit", "text"),
    [
        (spread(0.3812, 0.4234, 0.5678), "1/s", "0.42 /s (95% interval 0.38 to 0.57)"),
        (spread(478.12, 479.66, 481.31), "nm", "479.7 nm (95% interval 478.1 to 481.3)"),
        (spread(0.00123, 0.0456, 2.345), "", "0.046 (95% interval 0.0012 to 2.3)"),
        (spread(-123.4, 1234.5, 2345.6), "%", "1,200% (95% interval -100 to 2,300)"),
        (spread(1.11e-9, 2.22e-9, 3.33e-9), "A", "2.2e-09 A (95% interval 1.1e-09 to 3.3e-09)"),
        (spread(2, 3, 6).round(), "", "3 (95% interval 2 to 6)"),
        ([0.12345], "s", "0.123 s"),
        ([np.nan], "s", "not estimated"),
    ],
)
def test_an_estimate_has_the_digits_that_its_interval_supports(draws, unit, text):
    assert estimate(draws, unit) == text


def test_groups_differ_only_where_the_interval_leaves_out_one():
    assert "was lower in b than in a" in ratio_sentence("Rate", "b", "a", spread(0.5, 0.7, 0.99))
    assert "did not differ clearly" in ratio_sentence("Rate", "b", "a", spread(0.5, 0.7, 1.01))


def test_findings_open_the_report_and_are_saved(tmp_path, monkeypatch):
    monkeypatch.setattr(decay.MODEL, "findings", lambda fit: ["It <decayed>."])
    fit = mz.fit("decay", mz.simulate("decay"), out=tmp_path / "fit", jobs=1)
    page = (tmp_path / "fit" / "report.html").read_text()
    assert page.index("It &lt;decayed&gt;.") < page.index("<figure>") < page.index("R-hat")
    assert "The fit converged, and the model describes the data." in page
    monkeypatch.undo()
    assert mz.load(tmp_path / "fit").findings() == fit.findings()
    assert fit.findings()[-1] == "It <decayed>."

    record = json.loads((tmp_path / "fit" / "run.json").read_text())
    del record["findings"]
    (tmp_path / "fit" / "run.json").write_text(json.dumps(record))
    rate = estimate(fit.posterior["rate"].to_numpy(), "1/s")
    assert mz.load(tmp_path / "fit").findings()[-1] == f"rate was {rate}."


def test_a_failed_verdict_says_what_may_be_quoted(monkeypatch):
    data = mz.simulate("decay")
    unconverged = mz.fit("decay", data, **QUICK | {"chains": 1})
    assert "nothing here may be quoted" in unconverged.findings()[0]
    monkeypatch.setattr(decay.MODEL, "check", lambda fit: [Check("shape", False, "It rises.")])
    warning = mz.fit("decay", data, jobs=1).findings()[0]
    assert "not to be quoted" in warning and "may still be quoted" in warning
    assert warning.endswith("It rises.")


def test_a_batch_speaks_only_of_the_fits_that_passed():
    table = cells("abc")
    table.loc[table["cell"] == "b", "signal"] += table["time_s"].round() % 2
    batch = mz.fit("decay", table, jobs=1, quiet=True)
    low, high = sorted(float(batch[label].posterior["rate"].median()) for label in "ac")
    counted, simulated, rate = batch.findings()
    assert simulated == "These data are simulated."
    assert counted.startswith("Of 3 fits, 2 passed") and rate.endswith(f"{low:.2f} to {high:.2f}.")


def test_plain_numbers_have_three_digits_and_no_exponent():
    assert list(map(three_digits, (2345.7, -0.04171, 374.4, 0))) == ["2,350", "-0.0417", "374", "0"]
