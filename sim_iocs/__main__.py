"""Serve a simulated bench. Each line of JSON on stdin is answered by one on stdout.

The first is the configuration, which is answered once clients can connect. Each later one changes
the scene, or has it written to a file.
"""

import json
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from krism.errors import KrismError

if TYPE_CHECKING:
    from sim_iocs.bench import OpticalBench

Message = dict[str, Any]


def main() -> int:
    """Serve until the parent closes standard input, and return the exit status."""
    configuration = json.loads(sys.stdin.readline())
    # On Windows a read that is waiting on standard input blocks the loading of libraries.
    parent = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    benches: list[OpticalBench] = []

    def obey_parent() -> None:
        try:
            for line in os.fdopen(parent):
                _answer(_obey(benches[0], json.loads(line)))
        finally:
            os._exit(0)

    threading.Thread(target=obey_parent, daemon=True).start()
    try:
        _serve(configuration, benches.append)
    except KrismError as error:
        _answer({"error": str(error)})
        return 1
    return 0


def _answer(message: Message) -> None:
    print(json.dumps(message), flush=True)


@contextmanager
def _noting_warnings() -> Iterator[list[str]]:
    notices: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        yield notices
    notices += [str(each.message) for each in caught if "Krism" in each.category.__name__]


def _obey(bench: "OpticalBench", command: Message) -> Message:
    import numpy as np

    try:
        with _noting_warnings() as notices:
            if "set_scene" in command:
                bench.set_scene(**command["set_scene"])
                notices += bench.notices
            else:
                wavelengths_nm = bench.design.optics.wavelengths_nm
                with Path(command["save_scene"]).open("wb") as file:
                    np.savez(file, cube=bench.scene.cube(), wavelengths_nm=wavelengths_nm)
    except Exception as error:
        return {"error": str(error) or type(error).__name__}
    return {"notices": notices}


def _serve(configuration: Message, built: Callable[["OpticalBench"], None]) -> None:
    # These are slow, and the process must end with its parent meanwhile too.
    from krism.instrument.design import Design
    from krism_devices.iocs.instrument import InstrumentGroup
    from krism_devices.iocs.server import serve
    from sim_iocs.bench import OpticalBench
    from sim_iocs.parts import FaultGroup

    design, prefix = Design(**configuration["design"]), configuration["prefix"]
    with _noting_warnings() as notices:
        bench = OpticalBench(design, **configuration["bench"])
        notices += bench.notices
    built(bench)
    faults = FaultGroup(prefix + "Sim:", bench=bench)
    instrument = InstrumentGroup(
        prefix, design=design, openers=faults.openers, by_hand=bench.without
    )
    faults.tamper_with(instrument)
    serve(
        instrument,
        interface=configuration["interface"],
        port=configuration["port"],
        extra_groups=[faults],
        on_ready=partial(_answer, {"notices": notices}),
        is_private=configuration["is_private"],
    )


if __name__ == "__main__":
    sys.exit(main())
