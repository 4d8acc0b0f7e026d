"""Check the catalog, each part and the light, and say what to fix.

It moves the parts and opens the shutter, and stores nothing. Have the lamp on, with something
bright in view.
"""

from argparse import ArgumentParser, Namespace
from dataclasses import asdict

from krism.errors import KrismError
from profiles.commands import options


def add_arguments(parser: ArgumentParser) -> None:
    options.add_session(parser)
    options.add_json(parser)


def run(args: Namespace) -> None:
    from profiles.doctor.examination import examine
    from profiles.locations import catalog_location

    profile = options.profile_of(args)
    findings = []
    for found in examine(
        profile, catalog_location(args.catalog, profile.catalog), attach=args.attach
    ):
        findings.append(found)
        if not args.json:
            status = found.status.upper() if found.status == "fail" else found.status
            print(f"{status:<5} {found.check:<18}", *found.message.split(), flush=True)
    failures = [found for found in findings if found.status == "fail"]
    if args.json:
        options.print_json({"ok": not failures, "checks": [asdict(found) for found in findings]})
    if failures:
        others = ", ".join(found.check for found in failures[1:])
        raise KrismError(
            f"{failures[0].check}: {failures[0].message}"
            + (f" (also failed: {others})" * bool(others))
        )
