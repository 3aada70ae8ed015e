"""Print, as JSON, the seconds that each step up to a warm `reconfigure` takes in this process."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager


def main() -> None:
    seconds: dict[str, float] = {}

    @contextmanager
    def step(name: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        seconds[name] = time.perf_counter() - began

    with step("import pandapower"):
        import pandapower as pp
        import pandapower.networks as pn
    net = pn.case33bw()
    with step("first runpp"):
        pp.runpp(net)
    with step("import forward-pp"):
        from forward_pp import reconfigure
    for name in ("first call", "second call"):
        with step(name):
            reconfigure(net, apply=False)
    print(json.dumps(seconds))


if __name__ == "__main__":
    main()
