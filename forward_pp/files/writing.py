"""Write a net in one of pandapower's formats."""

import pandapower as pp

from forward_pp.adapter.quiet import quietly
from forward_pp.files.excel_writer import excel_bytes
from forward_pp.files.failures import PathLike, as_path, naming
from forward_pp.files.output import check_writable, replacing
from forward_pp.files.reading import ONE_AT_A_TIME

NET_SUFFIXES = (".json", ".xlsx")


def write_net(net: pp.pandapowerNet, path: PathLike) -> None:
    """Write pandapower JSON or Excel, by the extension. `path` is replaced whole or not at all."""
    file = as_path(path)
    check_writable(file, NET_SUFFIXES)
    with naming(file, "this net cannot be written"), ONE_AT_A_TIME, quietly():
        data = excel_bytes(net) if file.suffix.lower() == ".xlsx" else pp.to_json(net).encode()
    with replacing(file) as temporary:
        temporary.write_bytes(data)
