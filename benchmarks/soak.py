"""Memory, threads and open files over many runs in one session.

python -m benchmarks.soak [--runs 200]
"""

import argparse
import gc
import tempfile

import psutil

import plans
import profiles


def usage(process: psutil.Process) -> str:
    resident_mb = process.memory_info().rss / 1e6
    return f"{resident_mb:.0f} MB, {process.num_threads()} threads, {process.num_fds()} files"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    runs = parser.parse_args().runs
    with (
        tempfile.TemporaryDirectory() as folder,
        profiles.open_session("sim-small", folder) as session,
    ):
        ioc = psutil.Process(session.connection.simulator.process.pid)
        for count in range(1, runs + 1):
            session.RE(plans.lanczos(session.instrument, nominal=True))
            if count % max(runs // 10, 1) == 0:
                gc.collect()
                print(f"{count} | session {usage(psutil.Process())} | IOC {usage(ioc)}", flush=True)


if __name__ == "__main__":
    main()
