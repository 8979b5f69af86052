"""Time tdjax beside its rivals, check that they agree, and print Markdown tables."""

import argparse

from processes import in_process

# Each section is the `main` of the module of its name, and runs on this many cores.
CORES = {
    "learners": 1,
    "rivals": 1,
    "calls": 1,
    "own_loop": 1,
    "user_steps": 1,
    "derivatives": 1,
    "shapes": 1,
    "fit": 1,
    "sparse": 1,
    "tiles": 1,
    "agents": 1,
    "horde": 2,
    "cores": 2,
    "grids": 2,
    "overhead": 2,
    "memory": 2,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(CORES))
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help="tiny sizes: the times mean nothing")
    size.add_argument("--full", action="store_true", help="both precisions; all learners' shapes")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(CORES):
        parser.error(f"no section {', '.join(sorted(unknown))}; choose from {', '.join(CORES)}")
    for section in options.sections or CORES:
        for cores in (1, 2) if section == "shapes" and options.full else (CORES[section],):
            in_process(cores, f"{section}.main", options)
    print("\nAll outputs agree.")


if __name__ == "__main__":
    main()
