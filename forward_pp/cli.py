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
from forward_pp.options import OPTIONS, OUTAGE_TABLES, defaults_of

OK, LIMITS_BROKEN, BAD_INPUT, INTERRUPTED, PIPE_CLOSED = 0, 1, 2, 130, 141
COMMANDS = {  # each with its purpose and an example
    "reconfigure": (
        "find the best radial configuration, by default that with the least loss",
        "grid.json -o best.json --report plan.html",
    ),
    "opf": (
        "choose the open points and the dispatch that together cost the least",
        "grid.json -o cheapest.json --report plan.html",
    ),
    "restore": (
        "isolate a fault, and supply as much load as possible",
        "ieee33 --line 14 --plot restored.png",
    ),
    "isolate": (
        "switch out a line, transformer or bus for work, and keep everyone else supplied",
        'grid.json --line "Cable 73" --plan plan.csv',
    ),
    "switch-to": (
        "plan the safe way from the net's switch states to those of another file",
        "now.json normal.json --report way_back.html",
    ),
    "outages": (
        "restore after a fault on each line, transformer or bus in turn",
        "grid.json --element trafo -o outages.csv",
    ),
    "trade-off": (
        "find the best configuration for each number of operations",
        "grid.json --max-operations 10 --profiles load_cases -o budgets.csv",
    ),
    "reliability": (
        "work out SAIFI, SAIDI, CAIDI and the energy not supplied",
        "grid.json -o loads.csv",
    ),
}
EXIT_CODES = "exit status: 0 success, 1 limits remain broken, 2 bad input"


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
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
        _complain(f"error: could not handle {arguments.net}: {type(error).__name__}: {error}")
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
        description="Choose a grid's open points: least loss, radial, inside its limits.",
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
            help="a .json, .xlsx, .m or .mat file, or ieee13, ieee18 or ieee33",
        )
        own.add_argument("--json", action="store_true", help="print the result as JSON")
        if name == "reliability":
            own.add_argument(
                "-o", "--output", "--csv", metavar="FILE", help="write each load's indices (.csv)"
            )
            continue
        study = {"outages": "outage_study", "opf": "runopp"}.get(name, name.replace("-", "_"))
        own.set_defaults(study=study)
        _add_options(own, study)
        _add_limit_arguments(own)
        if name in ("outages", "trade-off"):
            own.add_argument(
                "-o", "--output", "--csv", metavar="FILE", help="write the whole table (.csv)"
            )
        else:
            _add_result_arguments(own)
        if name in ("outages", "restore", "isolate"):
            _add_emergency_limits(own)
        if name == "outages":
            _add_choice_of_outages(own)
        elif name in ("restore", "isolate"):
            _add_elements(own)
        elif name == "switch-to":
            own.add_argument("target", metavar="TARGET", help="a file with the same elements")
        elif name == "opf":
            own.add_argument(
                "--opf-option",
                action="append",
                default=[],
                metavar="NAME=VALUE",
                help="an option of pandapower's runopp, such as PDIPM_MAX_IT=300; may be repeated",
            )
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
    add("--min-vm-pu", type=float, metavar="PU", help="lowest voltage, in place of the net's")
    add("--max-vm-pu", type=float, metavar="PU", help="highest voltage, in place of the net's")
    add(
        "--max-loading-percent",
        type=float,
        metavar="PERCENT",
        help="highest loading of lines and transformers, in place of the net's",
    )


def _add_emergency_limits(parser: argparse.ArgumentParser) -> None:
    for flag, unit, what in (
        ("--min-vm-nminus1-pu", "PU", "lowest voltage"),
        ("--max-vm-nminus1-pu", "PU", "highest voltage"),
        ("--max-loading-percent-nminus1", "PERCENT", "highest loading"),
    ):
        parser.add_argument(flag, type=float, metavar=unit, help=f"{what} while an element is out")


def _add_result_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", metavar="OUT", help="write the switched net (.json or .xlsx)")
    add("--plan", metavar="FILE", help="write the switching plan (.csv)")
    add("--report", metavar="FILE", help="write a report with the plan and a map (.html)")
    add("--plot", metavar="FILE", help="write a picture (.png, .svg or .pdf)")
    add(
        "--color-by",
        choices=("feeder", "substation", "loading", "price"),
        help="the picture's colours; only opf has prices",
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
            help=f"a {table}, by its index in net.{table} or by its name",
        )


def _add_choice_of_outages(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--element", choices=list(OUTAGE_TABLES), default="line", help="what fails (default line)")
    add("--index", nargs="+", action="extend", help="only these elements, by index or by name")
    add("--report", metavar="FILE", help="write which outages leave load dark, with a map (.html)")


if __name__ == "__main__":
    sys.exit(main())
