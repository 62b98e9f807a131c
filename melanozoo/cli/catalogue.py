"""`list`, `describe` and `simulate`: what the zoo holds."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from melanozoo.cli import printing
from melanozoo.cli.arguments import ModelArgument, SeedOption, SetOption, settings
from melanozoo.locations import truth_path
from melanozoo.options import Option
from melanozoo.registry import entries, get_model

if TYPE_CHECKING:
    from melanozoo.model import Model, Priors


def list_models() -> None:
    """List the models, and the question that each answers."""
    printing.definitions("", [(name, entry.question) for name, entry in entries().items()])


def describe(model: ModelArgument) -> None:
    """Show a model's columns, options, priors, parameters and citation."""
    from melanozoo.model import Predicts, fill_unit

    definition = get_model(model)
    printing.paragraph(f"{model}: {entries()[model].question}")
    printing.definitions(
        "Columns",
        [
            (c.name if c.required else f"{c.name} (optional)", c.description)
            for c in definition.columns
        ],
    )
    printing.definitions("Options (--set NAME=VALUE)", _options(definition.options))
    defaults = _example_priors(definition)
    printing.definitions(
        "Priors (--prior NAME=SPEC). Defaults follow the data; these are the simulated example's",
        [
            (slot.name, f"{slot.description.rstrip('.')}: {defaults[slot.name]}")
            if slot.name in defaults
            else (slot.name, slot.description)
            for slot in definition.prior_slots
        ],
    )
    printing.definitions(
        "Parameters",
        [
            (
                f"{v.name}[{', '.join(v.dims)}]" if v.dims else v.name,
                f"{v.description.rstrip('.')} ({fill_unit(v.unit, {})})"
                if v.unit
                else v.description,
            )
            for v in definition.variables
        ],
    )
    printing.definitions("Plots (fit.plot(NAME))", [(p.name, p.title) for p in definition.plots])
    printing.definitions("Options for reading files", _options(definition.reader_options))
    printing.definitions("Options of `simulate`", _options(definition.simulation_options))
    if isinstance(definition, Predicts):
        printing.definitions("Options of `predict`", _options(definition.prediction_options))
    print("\nCite")
    for citation in definition.citations:
        printing.paragraph(str(citation))


def simulate(
    model: ModelArgument,
    out: Annotated[Path, typer.Option(help="The file to write: .csv, or .npz for cones.")],
    seed: SeedOption = 1,
    set_: SetOption = None,
) -> None:
    """Write simulated data from a model, and the true values beside them."""
    from melanozoo.fitting import simulation

    options = settings(set_, get_model(model).simulation_options)
    simulation.write_simulated(simulation.simulate(model, seed=seed, **options), out)
    print(f"Wrote simulated data to {out} and the true values to {truth_path(out)}")


def _options(options: Iterable[Option]) -> list[tuple[str, str]]:
    def shown(value: Any) -> str:
        if isinstance(value, list | tuple):
            return ",".join(map(shown, value))
        if isinstance(value, float):
            return f"{value:g}"
        return str(value).lower() if isinstance(value, bool) else str(value)

    return [
        (o.name if o.default is None else f"{o.name}={shown(o.default)}", o.description)
        for o in options
    ]


def _example_priors(model: Model[Any]) -> Priors:
    from melanozoo.fitting.datasets import gather
    from melanozoo.fitting.request import data_and_options
    from melanozoo.model import ZooModel

    if not isinstance(model, ZooModel):
        return {}
    example, options = data_and_options(model, None, {})
    first, *_ = gather(model, example, options, {}, {}).datasets.values()
    return model.default_priors(model.prepare(first.content, options))
