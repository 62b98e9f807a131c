"""The command line. It parses and prints; heavy imports wait until a command runs."""

import errno
import io
import sys
from typing import Annotated

import typer

from melanozoo.background import collect_garbage_seldom
from melanozoo.cli import calcium, catalogue, fits, fluorescence
from melanozoo.cli.printing import BAD_INPUT, FAILED, INTERRUPTED
from melanozoo.errors import InputError, SamplingError
from melanozoo.phrases import printable
from melanozoo.version import __version__

app = typer.Typer(
    help="Bayesian models for photoreceptor and cell-signalling recordings.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"melanozoo {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


app.command("list")(catalogue.list_models)
for command in (
    catalogue.describe,
    catalogue.simulate,
    fits.read,
    fits.fit,
    fits.plot,
    fits.export,
    fits.compare,
    fits.predict,
    calcium.detect_spikes,
    fluorescence.test_response,
    fluorescence.test_equality,
    fluorescence.cluster,
    fluorescence.select_kernel,
    fluorescence.design,
):
    app.command()(command)


def main() -> None:
    collect_garbage_seldom()
    # Redirected on Windows, the output is cp1252, which lacks the letters of many labels.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="melanozoo")
    except InputError as error:
        _stop(str(error), BAD_INPUT)
    except SamplingError as error:
        _stop(str(error), FAILED)
    except MemoryError:
        _stop("Out of memory. Try fewer --draws or --jobs, or part of the data.", FAILED)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cause = "The disk is full: free some space and run again." if full else f"{error}."
        _stop(f"{cause} Any earlier result is untouched.", FAILED)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)


def _stop(message: str, status: int) -> None:
    print(f"Error: {printable(message)}", file=sys.stderr)
    sys.exit(status)
