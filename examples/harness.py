"""What the gallery's examples share: the command line, and the report."""

import argparse
import importlib
import json
import sys
from pathlib import Path

import jax
import numpy as np

import distfem as df

df.init()


def command_line(main):
    """Call an example's `main` with the script's arguments."""
    parser = argparse.ArgumentParser(description=sys.modules[main.__module__].__doc__)
    parser.add_argument("--coarse", action="store_true", help="a quick run on a small mesh")
    parser.add_argument("--out", default=argparse.SUPPRESS, dest="folder", help="the folder for the results")
    parser.add_argument("--no-figure", action="store_false", dest="figure", help="do not draw, nor import matplotlib")
    main(**vars(parser.parse_args()))


def report(folder, checks):
    """Print `{name: (value, reference)}`, and return `{name: value}` as it is written to checks.json.

    A value is a number or a small array. A reference is one too, or words such as "below 0.02", or None.
    """
    values = {name: np.asarray(value).tolist() for name, (value, _) in checks.items()}
    if jax.process_index() == 0:
        rows = [("check", "computed", "reference")]
        rows += [(name, _text(values[name]), _text(reference)) for name, (_, reference) in checks.items()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            print("  ".join(map(str.ljust, row, widths)).rstrip())
        Path(folder).mkdir(parents=True, exist_ok=True)
        (Path(folder) / "checks.json").write_text(json.dumps(values, indent=1, allow_nan=False) + "\n")
    return values


def draw(name, folder, *arguments, **keywords):
    """Save the figure that `draw` in figures/NAME.py returns, as NAME.png.

    One process draws, so pass arrays: integrating or probing a solution takes all of them.
    """
    if jax.process_index() == 0:
        figure = importlib.import_module(f"figures.{name}").draw(*arguments, **keywords)
        Path(folder).mkdir(parents=True, exist_ok=True)
        figure.savefig(Path(folder) / f"{name}.png", dpi=100)


def _text(value):
    if value is None or isinstance(value, str):
        return value or ""
    return " ".join(f"{each:.6g}" if isinstance(each, float) else str(each) for each in np.ravel(value).tolist())
