"""The import rules of docs/architecture.md."""

import ast
import graphlib
import subprocess
import sys
from collections import Counter

import pytest

import melanozoo as mz
from melanozoo.registry import entries, zoo
from tests.support import ROOT

PACKAGE = ROOT / "melanozoo"
FAMILIES = {"melanopsin", "calcium", "fluorescence", "rod", "cones"}
# From the ground up. Each imports only from the floors below its own.
FLOORS = [
    {"background", "errors", "locations", "phrases", "version"},
    {"options", "stats"},
    {"io"},
    {"model"},
    {"engines", "registry"},
    {"results", "population"},
    {"report"},
    {"fitting", *FAMILIES},
    {"cli", "extend", "__init__"},
    {"__main__"},
]
# Inside a family, names on one floor may import each other.
FAMILY_FLOORS = [
    {"recording", "kinetics", "renewal", "gp", "cascade", "mosaic"},
    {"inference"},
    {"results"},
    {"simulate", "predict", "design"},
    {"models"},
    {"analyses", "detection"},
]
IO_FLOORS = [
    {"table", "options", "limits"},
    {"columns"},
    {"steps"},
    {"formats"},
    {"side_table", "joining"},
    {"manifest"},
    {"read", "__init__"},
]


def imported_names(path):
    """Wherever the import stands: at the top, in a function, or for types alone."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


NAMES = {
    path.relative_to(PACKAGE).with_suffix("").as_posix(): set(imported_names(path))
    for path in PACKAGE.rglob("*.py")
}


def file_of(name):
    """As `engines/embedded`, for any dotted name inside the package."""
    parts = name.split(".")[1:]
    for length in range(len(parts), 0, -1):
        stem = "/".join(parts[:length])
        if found := {stem, f"{stem}/__init__"} & set(NAMES):
            return found.pop()
    return "__init__"


IMPORTS = {
    file: {file_of(name) for name in names if name.split(".")[0] == "melanozoo"} - {file}
    for file, names in NAMES.items()
}


def room(file):
    return file.split("/")[0]


def importers_of(*modules):
    """The files that import any of these or anything inside them."""
    prefixes = tuple(f"{module}." for module in modules)
    return {
        file
        for file, names in NAMES.items()
        if any(f"{name}.".startswith(prefixes) for name in names)
    }


def outside(folder, files):
    return {file for file in files if room(file) != folder}


def test_imports_point_down():
    floor = {name: number for number, names in enumerate(FLOORS) for name in names}
    assert not [
        (file, used)
        for file in IMPORTS
        for used in outside(room(file), IMPORTS[file])
        if floor[room(used)] >= floor[room(file)]
    ]


def test_inside_a_family_and_inside_io_they_point_down_too():
    def floor(file):
        package, name = file.split("/")[:2]
        floors = IO_FLOORS if package == "io" else FAMILY_FLOORS
        return next(number for number, names in enumerate(floors) if name in names)

    assert not [
        (file, used)
        for file in IMPORTS
        for used in IMPORTS[file]
        if room(file) == room(used) in {"io", *FAMILIES} and floor(used) > floor(file)
    ]


@pytest.mark.parametrize("family", sorted(FAMILIES))
def test_every_family_has_the_same_rooms(family):
    rooms = {file.split("/")[1] for file in IMPORTS if room(file) == family}
    assert rooms >= {"models", "recording", "inference", "results", "simulate"}


def test_no_folder_has_over_sixteen_modules():
    assert max(Counter(file.rpartition("/")[0] for file in IMPORTS).values()) <= 16


def test_no_files_import_each_other_in_a_circle():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == set(IMPORTS)


@pytest.mark.parametrize("name", zoo())
def test_a_model_needs_nothing_of_results_or_the_report_but_the_plot_theme(name):
    reached, new = set(), {file_of(entries()[name].source)}
    while new:
        reached |= new
        new = set().union(*(IMPORTS[file] for file in new)) - reached
    assert {file for file in reached if room(file) in ("results", "report")} <= {"report/theme"}


@pytest.mark.parametrize("family", sorted(FAMILIES))
def test_only_its_own_commands_and_the_public_api_reach_into_a_family(family):
    assert outside(family, importers_of(f"melanozoo.{family}")) <= {f"cli/{family}", "__init__"}


def test_stan_is_reached_through_the_engines_alone():
    assert importers_of("stanli") == {"engines/embedded"}
    assert importers_of("cmdstanpy") == {"engines/cmdstan", "engines/export"}


def test_nothing_depends_on_the_command_line_and_it_does_no_statistics():
    assert outside("cli", importers_of("melanozoo.cli", "typer")) == {"__main__"}
    numerical = importers_of("scipy", "arviz_stats", "melanozoo.engines")
    assert outside("cli", numerical) == numerical


def test_no_compiled_helpers():
    assert not importers_of("numba", "cython", "cffi", "jax")


@pytest.mark.parametrize("command", ["--help", "list"])
def test_the_quick_commands_load_no_scientific_library(command):
    arguments = [sys.executable, "-X", "importtime", "-m", "melanozoo", command]
    result = subprocess.run(arguments, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in loaded and not loaded & {"numpy", "pandas", "xarray", "plotnine"}


def test_every_public_name_loads():
    assert all(callable(getattr(mz, name)) for name in mz.__all__)
