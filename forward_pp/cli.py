"""The `forward-pp` command. Imports wait until they are needed, so that `--help` is quick."""

import argparse
import gc
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

from forward_pp._errors import ForwardError
from forward_pp.options import FITTINGS, HOSTED, OPTIONS, OUTAGE_TABLES, REMOTE_H, defaults_of

OK, LIMITS_BROKEN, BAD_INPUT, INTERRUPTED, PIPE_CLOSED = 0, 1, 2, 130, 141
COMMANDS = {  # each with its purpose and an example
    "reconfigure": (
        "find the best radial configuration, by default the one with the lowest loss",
        "grid.json -o best.json --report plan.html",
    ),
    "opf": (
        "choose the open points and the dispatch that together cost the least",
        "grid.json -o cheapest.json --report plan.html",
    ),
    "restore": (
        "isolate a fault, and restore supply to as much load as possible",
        "ieee33 --line 14 --plot restored.png",
    ),
    "isolate": (
        "switch out a line, transformer or bus for work, and keep all other load supplied",
        'grid.json --line "Cable 73" --plan plan.csv',
    ),
    "switch-to": (
        "plan a safe switching sequence from the net's switch states to those in another file",
        "now.json normal.json --report way_back.html",
    ),
    "outages": (
        "study restoration after a fault on each line, transformer or bus in turn (N-1)",
        "grid.json --element trafo -o outages.csv",
    ),
    "trade-off": (
        "find the best configuration for each number of switching operations",
        "grid.json --max-operations 10 --profiles load_cases -o budgets.csv",
    ),
    "reliability": (
        "calculate SAIFI, SAIDI, CAIDI and the energy not supplied",
        "grid.json --limits -o loads.csv",
    ),
    "hosting-capacity": (
        "find how much more generation or load can be connected at each bus",
        "grid.json --profiles load_cases -o capacities.csv --plot map.png",
    ),
    "place-switches": (
        "choose the switches that should get remote control, or become breakers",
        "grid.json --count 5 -o switches.csv --plot map.png",
    ),
}
PLANNING = ("reliability", "hosting-capacity", "place-switches")
EXIT_CODES = "exit status: 0 on success, 1 if limits remain broken, 2 on bad input or error"


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        if arguments.command == "compile":
            from forward_pp.command.compile import compile_all

            compile_all()
            return OK
        with _never_collected() if argv is None else nullcontext():
            from forward_pp.command.run import run

        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _warn(message)
            return OK if run(arguments, _warn) else LIMITS_BROKEN
    except KeyboardInterrupt:
        _complain("interrupted")
        return INTERRUPTED
    except BrokenPipeError:  # the reader, `head` say, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    except ForwardError as error:
        _complain(f"error: {error}")
    except Exception as error:
        job = f"process {arguments.net}" if "net" in arguments else arguments.command
        _complain(f"error: could not {job}: {type(error).__name__}: {error}")
    finally:
        logger.setLevel(level)
    return BAD_INPUT


@contextmanager
def _never_collected() -> Iterator[None]:
    """Imported modules last as long as the process, and are slow to search for garbage."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _complain(message: str) -> None:
    print(f"forward-pp: {message}", file=sys.stderr)


def _warn(message: object) -> None:
    _complain(f"warning: {message}")


class _Version(argparse.Action):
    """Looks the version up only when asked, as that takes longer than all the rest of `--help`."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"forward-pp {version('forward-pp')}")
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    examples = {name: f"  forward-pp {name} {example}\n" for name, (_, example) in COMMANDS.items()}
    parser = argparse.ArgumentParser(
        "forward-pp",
        description="Choose open points that keep a grid radial and within limits at least loss.",
        epilog=f"examples:\n{''.join(examples.values())}\n{EXIT_CODES}",
        formatter_class=layout,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (purpose, _) in COMMANDS.items():
        own = commands.add_parser(
            name,
            help=purpose,
            description=purpose,
            epilog=f"example:\n{examples[name]}\n{EXIT_CODES}",
            formatter_class=layout,
            allow_abbrev=False,  # or a later flag could break a script
        )
        own.add_argument(
            "net",
            metavar="NET",
            help="the grid: a pandapower file (.json, .xlsx), a MATPOWER case (.m, .mat), or the "
            "built-in ieee13, ieee18 or ieee33",
        )
        own.add_argument("--json", action="store_true", help="print the result as JSON")
        study = {"outages": "outage_study", "opf": "runopp"}.get(name, name.replace("-", "_"))
        is_table = name in ("outages", "trade-off", *PLANNING)
        own.set_defaults(study=study, is_table=is_table)
        _add_options(own, study)
        _add_limit_arguments(own)
        if is_table:
            rows = "each load's reliability indices" if name == "reliability" else "the whole table"
            own.add_argument("-o", "--output", "--csv", metavar="FILE", help=f"write {rows} (.csv)")
        else:
            _add_result_arguments(own)
        if name in ("outages", "restore", "isolate", "reliability"):
            _add_emergency_limits(own)
        if name == "outages":
            _add_choice_of_outages(own)
        elif name in ("restore", "isolate"):
            _add_elements(own)
        elif name in PLANNING:
            _add_planning_arguments(own, name)
        elif name == "switch-to":
            own.add_argument(
                "target",
                metavar="TARGET",
                help="a file of the same grid, with the switch states to reach",
            )
        elif name == "opf":
            own.add_argument(
                "--opf-option",
                action="append",
                default=[],
                metavar="NAME=VALUE",
                help="an option of pandapower's runopp, such as PDIPM_MAX_IT=300; may be repeated",
            )
    purpose = "compile the search now, so that all later runs are at full speed"
    commands.add_parser("compile", help=purpose, description=purpose)
    return parser


def _add_options(parser: argparse.ArgumentParser, study: str) -> None:
    for name, default in defaults_of(study).items():
        if (flag := OPTIONS[name].flag) is not None:
            settings, words = dict(flag), OPTIONS[name].meaning
            if example := settings.pop("example", ""):
                words += f" For example: {example}."
            if default is not None and default is not False:
                words += f" The default is {default}."
            spelling = settings.pop("name", f"--{name.replace('_', '-')}")
            parser.add_argument(spelling, dest=name, help=words, **settings)


def _add_limit_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--min-vm-pu",
        type=float,
        metavar="PU",
        help="lower voltage limit in p.u., instead of the limits in the net",
    )
    add(
        "--max-vm-pu",
        type=float,
        metavar="PU",
        help="upper voltage limit in p.u., instead of the limits in the net",
    )
    add(
        "--max-loading-percent",
        type=float,
        metavar="PERCENT",
        help="loading limit of lines and transformers, instead of the limits in the net",
    )


def _add_emergency_limits(parser: argparse.ArgumentParser) -> None:
    for flag, unit, what in (
        ("--min-vm-nminus1-pu", "PU", "lower voltage limit"),
        ("--max-vm-nminus1-pu", "PU", "upper voltage limit"),
        ("--max-loading-percent-nminus1", "PERCENT", "loading limit"),
    ):
        parser.add_argument(flag, type=float, metavar=unit, help=f"{what} during an outage (N-1)")


def _add_result_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "-o",
        "--output",
        metavar="OUT",
        help="write the net with its new switch states (.json or .xlsx)",
    )
    add("--plan", metavar="FILE", help="write the switching plan (.csv)")
    add("--report", metavar="FILE", help="write a report with the plan and a map (.html)")
    add("--plot", metavar="FILE", help="write a map of the result (.png, .svg or .pdf)")
    add(
        "--color-by",
        choices=("feeder", "substation", "loading", "price"),
        help="what the colours of --plot show; price works only with the opf command",
    )


def _add_elements(parser: argparse.ArgumentParser) -> None:
    for table, plural in OUTAGE_TABLES.items():
        parser.add_argument(
            f"--{table}",
            f"--{plural}",
            dest=plural,
            nargs="+",
            action="extend",
            default=[],
            metavar=table.upper(),
            help=f"a {table} to isolate, given by its index in net.{table} or by its name",
        )


def _add_choice_of_outages(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--element",
        choices=list(OUTAGE_TABLES),
        default="line",
        help="the type of element that fails (default: line)",
    )
    add(
        "--index",
        nargs="+",
        action="extend",
        help="study only these elements, given by index or by name",
    )
    add(
        "--report",
        metavar="FILE",
        help="write a report, with a map, of the outages that leave load without supply (.html)",
    )


def _add_planning_arguments(parser: argparse.ArgumentParser, command: str) -> None:
    add = parser.add_argument
    add("--plot", metavar="FILE", help="write a map of the result (.png, .svg or .pdf)")
    if command == "reliability":
        add(
            "--limits",
            action="store_true",
            help="count load as restored through a tie only as far as the limits allow",
        )
    elif command == "hosting-capacity":
        add(
            "--bus",
            "--buses",
            nargs="+",
            action="extend",
            help="study only these buses, given by index or by name",
        )
        add(
            "--kind",
            choices=list(HOSTED),
            default="generation",
            help="what is to be connected (default: generation)",
        )
        add(
            "--together",
            action="store_true",
            help="connect at all the buses at once, in proportion to their present load",
        )
    else:
        add(
            "--count",
            type=int,
            required=True,
            metavar="N",
            help="the maximum number of switches to upgrade",
        )
        add(
            "--kind",
            choices=FITTINGS,
            default="remote",
            help="give each chosen switch remote control (the default), or make it a circuit "
            "breaker",
        )
        hours = f"the switching time of a remote-controlled switch, in hours (default: {REMOTE_H})"
        add("--switching-h", type=float, default=REMOTE_H, metavar="HOURS", help=hours)


if __name__ == "__main__":
    sys.exit(main())
