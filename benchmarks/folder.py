"""Read feeders that are kept as CSV files, one subfolder each.

buses.csv has the columns bus, vn_kv, p_kw, q_kvar and slack (0 or 1); a negative p_kw is
generation. lines.csv has from_bus, to_bus, r_ohm, x_ohm and closed (0 or 1). A README.md beside the
subfolders may give reference losses in kW, in a table with the columns "folder" and "best known".
"""

from contextlib import suppress
from pathlib import Path

import pandapower as pp
import pandas as pd
from pandapower.auxiliary import pandapowerNet

UNRATED_KA = 1e3  # the files give no ratings


def feeder_folders(root: Path) -> list[Path]:
    """The subfolders that hold both files, by name."""
    found = (file.parent for file in root.glob("*/buses.csv"))
    return sorted(folder for folder in found if (folder / "lines.csv").is_file())


def read_feeder(folder: Path) -> pandapowerNet:
    """A net without switches, whose open lines are out of service."""
    buses, lines = (pd.read_csv(folder / f"{name}.csv") for name in ("buses", "lines"))
    net = pp.create_empty_network(name=folder.name)
    pp.create_buses(net, len(buses), buses["vn_kv"].to_numpy(), index=buses["bus"].to_numpy())
    for bus in buses.query("slack == 1")["bus"]:
        pp.create_ext_grid(net, bus)
    for create, rows, per_kilo in (
        (pp.create_loads, buses.query("p_kw >= 0"), 1e-3),
        (pp.create_sgens, buses.query("p_kw < 0"), -1e-3),
    ):
        if len(rows):
            create(net, rows["bus"].to_numpy(), *(per_kilo * rows[["p_kw", "q_kvar"]].to_numpy().T))
    ends, ohms = (lines[pair].to_numpy().T for pair in (["from_bus", "to_bus"], ["r_ohm", "x_ohm"]))
    closed = lines["closed"].to_numpy(bool)
    pp.create_lines_from_parameters(net, *ends, 1.0, *ohms, 0.0, UNRATED_KA, in_service=closed)
    return net


def best_known_kw(root: Path) -> dict[str, float]:
    """The reference loss of each subfolder that the README lists."""
    readme, losses, header = root / "README.md", {}, []
    for line in readme.read_text("utf-8").splitlines() if readme.is_file() else ():
        cells = [cell.strip() for cell in line.strip().strip("|").split("|")]
        if "best known" in cells:
            header = cells
        row = dict(zip(header, cells, strict=False))
        with suppress(KeyError, ValueError):
            losses[row["folder"]] = float(row["best known"])
    return losses
