"""Reconstruct stored runs from their raw frames. It needs no hardware."""

from argparse import ArgumentParser, Namespace

from profiles.commands import batch, options, results


def add_arguments(parser: ArgumentParser) -> None:
    batch.add_arguments(parser)
    options.add_catalog(parser)
    results.add_arguments(parser)


def run(args: Namespace) -> None:
    if batch.is_wanted(args):
        batch.run(args)
        return
    from plans.records.record import header_of
    from plans.records.results import KIND, replay
    from profiles.catalog.lookup import find_run
    from profiles.catalog.runs import open_runs

    with open_runs(options.catalog_location(args)) as catalog:
        stored = find_run(catalog, args.runs[0])
        results.check(args, header_of(stored, KIND)["method"])
        cube = replay(stored, **results.reconstruction_of(args))
    results.deliver(args, cube)
