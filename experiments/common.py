"""The command line that the papers' scripts share."""

import argparse
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt

import tdjax as td


def run(main, description, name):
    """Save each (number, figure) that `main(out, quick, overwrite)` yields, working in float64."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("results", name))
    parser.add_argument("--quick", action="store_true", help="a tiny run, to check the script")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    options = parser.parse_args()
    if any(options.out.glob("figure*.png")) and not options.overwrite:
        sys.exit(f"{options.out} already holds figures. Choose another --out, or add --overwrite.")
    options.out.mkdir(parents=True, exist_ok=True)
    try:
        with jax.enable_x64(), plt.style.context("tableau-colorblind10"):
            for number, figure in main(**vars(options)):
                figure.savefig(options.out / f"figure{number}.png")
                plt.close(figure)
    except td.InputError as error:
        sys.exit(str(error))
    print(f"Wrote the figures to {options.out}")
