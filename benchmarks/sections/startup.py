"""What a new process pays before it runs at full speed, on case33bw. pandapower is imported and has
run `runpp` before forward-pp starts, so that its share stands apart. The first process has an empty
`NUMBA_CACHE_DIR` and runs once; the later ones use the cache that it leaves. The commands are
timed in turn.
"""

import json
import os
import statistics
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.report import Row, duration, print_table
from benchmarks.settings import Settings
from benchmarks.timing import stopwatch

CHECKOUT = Path(__file__).resolve().parents[2]
# What the installed `forward-pp` command runs.
COMMAND = "import sys; from forward_pp.cli import main; sys.exit(main())"


def run(settings: Settings) -> None:
    with TemporaryDirectory() as cache:
        processes = [
            _python("-m", "benchmarks.first_call", NUMBA_CACHE_DIR=cache)
            for _ in range(1 + settings.repeats)
        ]
    print_table([_row("first, compiles", processes[:1]), _row("later, loads", processes[1:])])
    commands = {
        'python -c "import pandapower"': ("-c", "import pandapower"),
        "forward-pp reconfigure ieee33": ("-c", COMMAND, "reconfigure", "ieee33"),
        "forward-pp --help": ("-c", COMMAND, "--help"),
    }
    turns = [
        [stopwatch(_python, *arguments)[0] for arguments in commands.values()]
        for _ in range(1 + settings.repeats)
    ]
    medians = [statistics.median(own) for own in zip(*turns[1:], strict=True)]
    print_table(
        {
            "command": name,
            "time": duration(seconds),
            "over the first": f"{seconds / medians[0]:.2f}",
        }
        for name, seconds in zip(commands, medians, strict=True)
    )


def _row(label: str, processes: list[subprocess.CompletedProcess[str]]) -> Row:
    runs = [json.loads(process.stdout) for process in processes]
    medians = {step: duration(statistics.median(run[step] for run in runs)) for step in runs[0]}
    announced = any("compiling" in process.stderr for process in processes)
    return {"process": label, **medians, "says that it compiles": "yes" if announced else "no"}


def _python(*arguments: str, **variables: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        [sys.executable, *arguments],
        cwd=CHECKOUT,
        env=os.environ | variables,
        capture_output=True,
        text=True,
        check=True,
    )
