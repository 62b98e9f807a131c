"""Tables written in random dialects read back exactly; damaged ones are never misread."""

import codecs
import gzip
import random

import numpy as np
import pytest

from melanozoo.errors import InputError
from melanozoo.io.formats import text as text_format
from tests.io.columns import PATCH

LABELS = ["007", "NA", "1.50", "a b", "x,y", "p;q", 'the "big" one', "Z\xfcrich", "=1+1", "nan"]
HEADINGS = {
    "time_s": ["time_s", "Time", "Time (s)", "TIME [S]", "t/s"],
    "current": ["current", "CURRENT", "I [nA]", "Current (pA)"],
    "blue": ["blue", "Blue"],
    "cell": ["cell", "Cell ID"],
    "other": ["remark", "Vm (mV)"],
}


def random_table(rng):
    n = rng.randint(2, 40)
    scale = 10 ** rng.randint(-12, 6)
    current = [rng.gauss(0, scale) if rng.random() < 0.9 else np.nan for _ in range(n - 1)]
    return {
        "time_s": [round(index * 0.05 - 0.25, 2) for index in range(n)],
        "current": [*current, 0.5],
        "blue": [float(rng.random() < 0.5) for _ in range(n)],
        "cell": rng.choices(LABELS, k=n),
        "other": rng.choices([*LABELS, "3.5", "4,5"], k=n),
    }


def random_file(table, rng):
    separator, mark = rng.choice(",;\t |"), rng.choice(".,")
    quote_all, padding = rng.random() < 0.2, rng.choice(["", "", " "])
    spelling = rng.choice(["{!r}", "{:.17e}", "{:+.17G}"])
    missing = rng.choice(["NaN", "NA", "#N/A"] + [""] * (separator != " "))

    def cell(value):
        if isinstance(value, float):
            value = missing if np.isnan(value) else spelling.format(value).replace(".", mark)
        if quote_all or separator in value or '"' in value:
            return '"' + value.replace('"', '""') + '"'
        return value

    names = rng.sample(list(table), len(table))
    rows = [[rng.choice(HEADINGS[name]) for name in names]]
    rows += zip(*(table[name] for name in names), strict=True)
    lines = [(separator + padding).join(map(cell, row)) for row in rows]
    if rng.random() < 0.3:
        lines.insert(rng.randint(1, len(lines)), rng.choice(["", "  ", separator * 4]))
    titles = ["Current against time", "Exported: 2024-01-02, 12:30", "", f"Rate{separator}20"]
    lines = rng.sample(titles, rng.randint(0, 3)) + lines + [""] * rng.randint(0, 2)
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
    data = rng.choice(["\n", "\r\n", "\r"]).join(lines).encode(encoding)
    data = codecs.BOM_UTF16_BE * (encoding == "utf-16-be") + data
    return gzip.compress(data) if rng.random() < 0.2 else data


@pytest.mark.parametrize("batch", range(4))
def test_random_dialects_read_back_exactly(read, monkeypatch, batch):
    for seed in range(100 * batch, 100 * (batch + 1)):
        rng = random.Random(seed)
        monkeypatch.setattr(text_format, "BLOCK_CHARACTERS", rng.choice([400, 2**21]))
        table = random_table(rng)
        frame = read(random_file(table, rng), PATCH).frame
        for name in ("time_s", "current", "blue", "cell"):
            np.testing.assert_array_equal(frame[name], table[name], err_msg=f"seed {seed}")


def test_the_shortcut_agrees_with_reading_by_rows_on_damaged_tables(read, monkeypatch):
    def outcome(text):
        try:
            return read(text).frame.to_csv()
        except InputError as error:
            return str(error)

    n_refused = 0
    for seed in range(400):
        rng = random.Random(seed)
        separator = rng.choice(",;\t ")
        body = list("".join(f"c{row // 3},{row}.5,-{row}.25,x\n" for row in range(6)))
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(len(body))
            body[at : at + rng.randint(0, 2)] = rng.choice([*',,"" \n\t.e-#\x00\x0c\xa0', "", "NA"])
        text = ("cell,time,current,other\n" + "".join(body)).replace(",", separator)
        with monkeypatch.context() as patch:
            patch.setattr(text_format._Body, "_plain_block", lambda *_: None)
            by_rows = outcome(text)
        assert outcome(text) == by_rows, repr(text)
        n_refused += by_rows.startswith("data.csv")
    assert 40 < n_refused < 360
