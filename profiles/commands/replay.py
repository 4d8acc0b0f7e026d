"""Reconstruct a stored run from its raw frames. It needs no hardware."""

from argparse import ArgumentParser, Namespace

from profiles.commands import options, results


def add_arguments(parser: ArgumentParser) -> None:
    options.add_run(parser)
    options.add_catalog(parser)
    results.add_arguments(parser)


def run(args: Namespace) -> None:
    from plans.record import header_of
    from plans.results import KIND, replay
    from profiles.catalog.lookup import find_run

    with options.catalog_of(args) as catalog:
        stored = find_run(catalog, args.run)
        results.check(args, header_of(stored, KIND)["method"])
        cube = replay(stored, **results.reconstruction_of(args))
    results.deliver(args, cube)
