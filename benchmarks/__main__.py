"""Measure forward-pp, and print Markdown tables with the hardware and versions."""

import argparse
import logging
import warnings
from importlib import import_module
from pathlib import Path

from benchmarks.report import describe_machine
from benchmarks.settings import Settings

SECTIONS = (
    *("table1", "speed", "starts", "limits", "peers", "scale"),
    *("exact", "startup", "studies", "opf", "aims", "outages", "planning", "three_phase", "sweep"),
)


def main() -> None:
    parser = _parser()
    options = vars(parser.parse_args())
    sections = options.pop("sections") or SECTIONS
    if unknown := [name for name in sections if name not in SECTIONS]:
        parser.error(f"no section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
    settings = Settings(**options)
    if settings.folder and not settings.folder.is_dir():
        parser.error(f"{settings.folder} is not a folder")
    if min(settings.repeats, settings.seeds, settings.samples, settings.time_limit) <= 0:
        parser.error("--repeats, --seeds, --samples and --time-limit must be positive")

    # pandapower's remarks on its own example nets would break the tables up.
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    print(describe_machine(), flush=True)
    for name in sections:
        section = import_module(f"benchmarks.sections.{name}")
        print(f"\n## {name}\n\n{section.__doc__.strip()}", flush=True)
        section.run(settings)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)}; all if none")
    add("--repeats", type=int, help="timed runs behind each median")
    add("--seeds", type=int, help="seeds for speed's worst loss, and for starts' medians")
    add("--time-limit", type=float, help="seconds for each run of a peer or of SCIP")
    add("--sizes", type=int, nargs="+", metavar="BUSES", help="of the generated grids in scale")
    add("--samples", type=int, help="steps of the year that runpp checks in studies")
    add("--only", metavar="REGEX", help="keep the grids whose name matches")
    add(
        "--folder",
        type=Path,
        metavar="DIR",
        help="add to the reference grids each subfolder with a buses.csv and a lines.csv, "
        "laid out as benchmarks/folder.py describes",
    )
    parser.set_defaults(**Settings()._asdict())
    return parser


if __name__ == "__main__":
    main()
