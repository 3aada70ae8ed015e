"""What a new process pays before it runs at full speed, with an empty `NUMBA_CACHE_DIR`, and after
`forward-pp compile`. In the first table, pandapower is imported and has run `runpp` on case33bw
before forward-pp starts, so that its share stands apart. The commands are timed in turn.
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
        seconds, _ = stopwatch(_python, cache, "-c", COMMAND, "compile")
        print_table([{"command": "forward-pp compile", "time": duration(seconds)}])
        caches = {"empty": None, "compiled": cache}
        print_table(_steps(name, folder, settings.repeats) for name, folder in caches.items())
        reconfigure = "-c", COMMAND, "reconfigure", "ieee33"
        commands = {
            "forward-pp reconfigure ieee33, compiled": (cache, *reconfigure),
            "the same, with an empty cache": (None, *reconfigure),
            'python -c "import pandapower"': (cache, "-c", "import pandapower"),
            "forward-pp --help": (cache, "-c", COMMAND, "--help"),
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


def _steps(label: str, cache: str | None, repeats: int) -> Row:
    processes = [_python(cache, "-m", "benchmarks.first_call") for _ in range(repeats)]
    runs = [json.loads(process.stdout) for process in processes]
    medians = {step: duration(statistics.median(run[step] for run in runs)) for step in runs[0]}
    return {"cache": label, **medians}


def _python(cache: str | None, *arguments: str) -> subprocess.CompletedProcess[str]:
    """Without a cache, the process gets an empty one of its own."""
    with TemporaryDirectory() as empty:
        return subprocess.run(
            [sys.executable, *arguments],
            cwd=CHECKOUT,
            env=os.environ | {"NUMBA_CACHE_DIR": cache or empty},
            capture_output=True,
            text=True,
            check=True,
        )
