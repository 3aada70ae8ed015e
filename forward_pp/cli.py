"""The `forward-pp` command. Imports wait until they are needed, so that `--help` is quick."""

import argparse
import logging
import os
import sys
import warnings
from collections.abc import Sequence

from forward_pp._errors import ForwardError

OK, LIMITS_BROKEN, BAD_INPUT, INTERRUPTED, PIPE_CLOSED = 0, 1, 2, 130, 141
RECONFIGURE_EXAMPLE = "forward-pp reconfigure grid.json -o best.json --plan plan.csv"
RESTORE_EXAMPLE = "forward-pp restore ieee33 --line 14 --plot restored.png"
EXIT_CODES = "exit status: 0 success, 1 limits remain broken, 2 bad input"


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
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


def _complain(message: str) -> None:
    print(f"forward-pp: {message}", file=sys.stderr)


def _warn(message: object) -> None:
    _complain(f"warning: {message}")


def _parser() -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(
        "forward-pp",
        description="Choose a grid's open points: least loss, radial, inside its limits.",
        epilog=f"examples:\n  {RECONFIGURE_EXAMPLE}\n  {RESTORE_EXAMPLE}\n\n{EXIT_CODES}",
        formatter_class=layout,
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, example: str) -> argparse.ArgumentParser:
        own = commands.add_parser(
            name,
            help=purpose,
            description=purpose,
            epilog=f"example:\n  {example}\n\n{EXIT_CODES}",
            formatter_class=layout,
            allow_abbrev=False,  # or a later flag could break a script
        )
        _add_common_arguments(own)
        return own

    add = command(
        "reconfigure", "find the radial configuration with the least loss", RECONFIGURE_EXAMPLE
    ).add_argument
    add(
        "--method",
        choices=("forward", "refined", "exact"),
        default="refined",
        help="the paper alone, the search on top (default), or a proof by SCIP",
    )
    add("--time-limit", type=float, metavar="SECONDS", help="stop with the best so far")

    add = command(
        "restore", "isolate a fault, and supply as much load as possible", RESTORE_EXAMPLE
    ).add_argument
    for element in ("line", "trafo"):
        add(
            f"--{element}",
            f"--{element}s",
            dest=f"{element}s",
            type=int,
            nargs="+",
            action="extend",
            default=[],
            metavar="INDEX",
            help=f"a faulted {element}, by its index in net.{element}",
        )
    return parser


def _add_common_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("net", metavar="NET", help="a .json, .xlsx, .m or .mat file, or ieee13, ieee18 or ieee33")
    add("-o", "--output", metavar="OUT", help="write the switched net (.json or .xlsx)")
    add("--plan", metavar="FILE", help="write the switching plan (.csv)")
    add("--plot", metavar="FILE", help="write a picture (.png, .svg or .pdf)")
    add("--json", action="store_true", help="print the result as JSON")
    add("--min-vm-pu", type=float, metavar="PU", help="lowest voltage, in place of the net's")
    add("--max-vm-pu", type=float, metavar="PU", help="highest voltage, in place of the net's")
    add(
        "--max-loading-percent",
        type=float,
        metavar="PERCENT",
        help="highest loading of lines and transformers, in place of the net's",
    )
    add("--max-operations", type=int, metavar="N", help="change at most N switches or lines")
    add("--run-control", action="store_true", help="run the net's controllers, such as of taps")
    add("--seed", type=int, default=0, help="the same seed gives the same answer (default 0)")


if __name__ == "__main__":
    sys.exit(main())
