"""Write one run, with its calibration, to a file that opens on another machine."""

from argparse import ArgumentParser, Namespace

from profiles.commands import options


def add_arguments(parser: ArgumentParser) -> None:
    options.add_run(parser)
    options.add_catalog(parser)
    options.add_out(parser, "default: the start of the run's uid, with .krism")


def run(args: Namespace) -> None:
    from profiles.catalog.lookup import find_run
    from profiles.catalog.packing import pack
    from profiles.catalog.runs import open_runs

    with open_runs(options.catalog_location(args)) as catalog:
        stored = find_run(catalog, args.run)
        name = stored.metadata["start"]["uid"][:8]
        path = args.out or f"{name}.krism"
        pack(stored, path, overwrite=args.overwrite)
    print(f"run {name} is packed in {path}")
