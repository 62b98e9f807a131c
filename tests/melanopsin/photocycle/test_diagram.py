import numpy as np
import pytest

import melanozoo as mz
from melanozoo.melanopsin.kinetics.photocycle import Photocycle, in_order, relabellings
from melanozoo.melanopsin.kinetics.scheme_file import PRESETS, parse_diagram, scheme_text
from melanozoo.model import lognormal
from tests.melanopsin.photocycle.support import TWINS, written
from tests.melanopsin.support import prepared

HEAD = "states C O\nconducts O\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("C -> O blue", "line 1: no states are listed yet. Start the file"),
        ("states C O\nC -> O blue", "has no `conducts` line. Add one"),
        ("states C", "line 1: a scheme has 2 to 8 states, not 1"),
        ("states A B C D E F G H I", "not 9"),
        ("states C O C", "line 1: C is listed twice"),
        ("states C O_1", "line 1: 'O_1' cannot name a state"),
        ("states C O\n\nconducts C", "line 3: C, the resting state, cannot conduct"),
        (HEAD + "states A B", "line 3: `states` comes twice"),
        (HEAD + "C -> 0 blue", "line 3: .* is not `states`, `conducts` or a step"),
        (HEAD + "C <-> O blue", "line 3: .* one direction a line"),
        (HEAD + "C -> X blue", "line 3: there is no state X. Use one of C, O"),
        (HEAD + "C -> C blue", "line 3: the step leads from C to itself"),
        (HEAD + "C -> O", "line 3: nothing drives C -> O. After the states write"),
        (HEAD + "C -> O red", "line 3: 'red' cannot drive a step"),
        (HEAD + "C -> O blue -3", "line 3: '-3' is not a rate"),
        (HEAD + "C -> O blue\nC -> O blue", "line 4: .* already has a blue rate, from line 3"),
        (HEAD + "C -> O dark", "line 1: blue light drives no step out of C"),
        ("states C O D\nconducts O\nC -> O blue", "line 1: no steps lead from C to D"),
    ],
)
def test_a_mistake_gets_its_line_and_its_mend(text, message):
    with pytest.raises(mz.InputError, match=message) as error:
        parse_diagram(text)
    assert error.value.mend


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows_with_its_own_rates(tmp_path, encoding):
    text = "States: C, O  # two\r\nconducts: O\r\nC→O: Blue 200/s\r\nO -> C dark 1e1, green^q\r\n"
    (tmp_path / "own.txt").write_bytes(text.encode(encoding))
    rates = parse_diagram(scheme_text(str(tmp_path / "own.txt"))).rates
    found = [(rate.name, rate.pace, rate.hill) for rate in rates]
    assert found == [("blue_C_O", 200, "p"), ("dark_O_C", 10, "p"), ("green_O_C", "", "q")]


def test_an_unknown_scheme_lists_the_presets():
    with pytest.raises(mz.InputError, match=r"neither a preset nor a file.*four-state"):
        mz.fit("melanopsin-scheme", scheme="five-state")


def pyrho(name, x, v, flux):
    """dx/dt in the symbols of Evans et al. 2016, where v has each rate's dark and light parts."""

    def rate(step, hill="p"):
        hill, half = v[f"hill_{hill}"], v["half_intensity"]
        k = v.get(f"blue_{step}", 0) * (1 + half**hill)
        return v.get(f"dark_{step}", 0) + k * flux**hill / (flux**hill + half**hill)

    if name == "three-state":
        (c, o, d), ga, gd, gr = x, rate("C_O"), v["dark_O_D"], rate("D_C", "q")
        return [gr * d - ga * c, ga * c - gd * o, gd * o - gr * d]
    gf, gb = rate("O1_O2", "q"), rate("O2_O1", "q")
    gd1, gd2, gr0 = v["dark_O1_C1"], v["dark_O2_C2"], v["dark_C2_C1"]
    if name == "four-state":
        (c1, o1, o2, c2), ga1, ga2 = x, rate("C1_O1"), rate("C2_O2")
        opens = ga1 * c1, ga2 * c2
    else:
        (c1, i1, o1, o2, i2, c2), ga1, ga2 = x, rate("C1_I1"), rate("C2_I2")
        opens = v["dark_I1_O1"] * i1, v["dark_I2_O2"] * i2
    slopes = [
        gd1 * o1 + gr0 * c2 - ga1 * c1,
        ga1 * c1 - opens[0],
        opens[0] + gb * o2 - (gd1 + gf) * o1,
        opens[1] + gf * o1 - (gd2 + gb) * o2,
        ga2 * c2 - opens[1],
        gd2 * o2 - (gr0 + ga2) * c2,
    ]
    return slopes if name == "six-state" else np.delete(slopes, [1, 4])


@pytest.mark.parametrize(
    ("name", "count"), [("three-state", 7), ("four-state", 13), ("six-state", 15)]
)
def test_presets_follow_pyrhos_equations(name, count):
    cell = mz.simulate("melanopsin-scheme", scheme=name, intensities=[0.3, 1], sample_rate_hz=1)
    scheme, rng = prepared("scheme", cell, scheme=name)[1].scheme, np.random.default_rng(0)
    assert len(scheme.names) == count  # PyRhO's, less its three of voltage and its gain
    values, x = rng.lognormal(size=count), rng.dirichlet(np.ones(scheme.states))
    drive = np.array([1.0 if rate.light == "dark" else 0.3 for rate in scheme.rates])
    expected = pyrho(name, x, dict(zip(scheme.names, values, strict=True)), 0.3)
    assert x @ scheme.generator(values, drive) == pytest.approx(expected)


def test_no_preset_has_states_that_swap():
    assert not any(parse_diagram(scheme_text(name)).swaps() for name in PRESETS)


def test_states_that_can_swap_are_put_in_order_unless_priors_name_them(tmp_path):
    path = written(tmp_path, TWINS)
    model, problem = prepared("scheme", mz.simulate("melanopsin-scheme", scheme=path), scheme=path)
    scheme, priors = problem.scheme, model.default_priors(problem)
    assert isinstance(scheme, Photocycle) and "could swap names" in " ".join(problem.notes)
    rates = np.log([[9, 8, 1, 2, 3, 4], [9, 8, 2, 1, 4, 3]])
    ordered = in_order(scheme, relabellings(scheme, priors), rates)
    assert np.exp(ordered) == pytest.approx(np.tile([9, 8, 2, 1, 4, 3], (2, 1)))
    named = relabellings(scheme, {**priors, "dark_X_R": lognormal(5, 1)})
    assert in_order(scheme, named, rates) is rates


def test_what_a_protocol_cannot_inform_is_left_out_and_named():
    cell = mz.simulate("melanopsin-scheme", scheme="four-state", pulses=1)
    problem = prepared("scheme", cell, scheme="melanopsin")[1]
    assert problem.scheme.names == ("blue_R_M", "dark_M_R", "blue_M_E", "blue_E_M")
    assert "green_M_R is left out" in problem.notes[0]
    assert "dark_R_M and dark_E_M are left out" in problem.notes[1]
    assert len(prepared("scheme", cell, scheme="melanopsin", dark_steps="all")[1].scheme.names) == 6
