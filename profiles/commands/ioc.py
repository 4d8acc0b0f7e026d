"""Serve a profile's parts over Channel Access, until Ctrl-C."""

import logging
import signal
import sys
from argparse import ArgumentParser, Namespace
from contextlib import suppress
from typing import TYPE_CHECKING

from krism.errors import HardwareError
from profiles.commands import options

if TYPE_CHECKING:
    from profiles.profile import Profile


def add_arguments(parser: ArgumentParser) -> None:
    options.add_profile(parser)


def run(args: Namespace) -> None:
    profile = options.profile_of(args)
    if profile.simulation:
        _serve_simulated(profile)
    else:
        _serve_real(profile)


def _announce(profile: "Profile") -> None:
    print(f"serving {profile.label} as {profile.ioc.prefix} on {profile.ioc.address}", flush=True)


def _serve_real(profile: "Profile") -> None:
    from krism_devices.iocs.instrument import InstrumentGroup
    from krism_devices.iocs.server import serve

    console = logging.StreamHandler()
    console.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    logging.getLogger("krism_devices").addHandler(console)
    serve(
        InstrumentGroup(profile.ioc.prefix, design=profile.design, openers=profile.openers()),
        interface=profile.ioc.interface,
        port=profile.ioc.port,
        on_ready=lambda: _announce(profile),
    )


def _serve_simulated(profile: "Profile") -> None:
    from profiles.connection import Simulator

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    simulator = Simulator(profile, profile.ioc)
    try:
        with suppress(KeyboardInterrupt):
            for notice in simulator.await_ready():
                print(f"note: {notice}", file=sys.stderr)
            _announce(profile)
            status = simulator.process.wait()
            raise HardwareError(f"the simulated bench ended with status {status}; start it again")
    finally:
        simulator.stop()
