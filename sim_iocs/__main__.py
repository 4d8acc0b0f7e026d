"""Serve a simulated bench. One JSON line comes in on stdin, and one goes out when ready."""

import json
import os
import sys
import threading
import warnings
from typing import Any

from krism.errors import KrismError


def main() -> int:
    """Serve until the parent closes standard input, and return the exit status."""
    configuration = json.loads(sys.stdin.readline())
    # On Windows a read that is waiting on standard input blocks the loading of libraries.
    parent = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    threading.Thread(target=_exit_with_parent, args=(parent,), daemon=True).start()
    try:
        _serve(configuration)
    except KrismError as error:
        print(json.dumps({"error": str(error)}), flush=True)
        return 1
    return 0


def _exit_with_parent(pipe: int) -> None:
    while os.read(pipe, 1):
        pass
    os._exit(0)


def _serve(configuration: dict[str, Any]) -> None:
    from krism.instrument.design import Design
    from krism_devices.iocs.instrument import InstrumentGroup
    from krism_devices.iocs.server import serve
    from sim_iocs.bench import OpticalBench
    from sim_iocs.fault_injection import FaultGroup
    from sim_iocs.parts import openers

    design, prefix = Design(**configuration["design"]), configuration["prefix"]
    with warnings.catch_warnings(record=True) as caught:
        bench = OpticalBench(design, **configuration["bench"], restarts=configuration["restarts"])
    notices = [*bench.notices, *(str(w.message) for w in caught if "Krism" in w.category.__name__)]
    faults = FaultGroup(prefix + "Sim:", bench=bench)
    wrapped = faults.wrap(openers(bench))
    instrument = InstrumentGroup(prefix, design=design, openers=wrapped, by_hand=bench.without)
    faults.tamper_with(instrument)
    serve(
        instrument,
        interface=configuration["interface"],
        port=configuration["port"],
        extra_groups=[faults],
        on_ready=lambda: print(json.dumps({"notices": notices}), flush=True),
    )


if __name__ == "__main__":
    sys.exit(main())
