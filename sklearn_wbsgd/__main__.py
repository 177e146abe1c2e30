"""``python -m sklearn_wbsgd compile`` fills the cache of compiled loops, so that fits need not."""

import argparse

from ._precompile import precompile

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m sklearn_wbsgd")
    parser.add_argument(
        "command", choices=["compile"], help="compile the loops of ordinary fits, and cache them"
    )
    parser.parse_args()
    precompile()
