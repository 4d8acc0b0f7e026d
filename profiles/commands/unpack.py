"""Add a packed run to a catalog. To only read it, give its file as --catalog."""

from argparse import ArgumentParser, Namespace

from profiles.commands import options


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="from `krism pack`")
    options.add_catalog(parser)


def run(args: Namespace) -> None:
    from profiles.catalog.packing import unpack
    from profiles.catalog.runs import open_runs

    with open_runs(options.catalog_location(args), create=True) as catalog:
        print(f"run {unpack(args.file, catalog)[:8]} is now in the catalog")
