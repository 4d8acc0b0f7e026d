"""Remove stored runs for good, after asking.

It refuses a run that is being written, and any step of a calibration in force.
"""

from argparse import ArgumentParser, Namespace

from krism.errors import InputError
from profiles.catalog.messages import size_text
from profiles.commands import options


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("runs", metavar="RUN", nargs="+", help=options.RUN_HELP)
    options.add_catalog(parser)
    parser.add_argument("-y", "--yes", action="store_true", help="do not ask")


def run(args: Namespace) -> None:
    from profiles.catalog.deleting import require_deletable
    from profiles.catalog.lookup import find_run, summary
    from profiles.catalog.runs import open_runs

    with open_runs(options.catalog_location(args)) as runs:
        chosen = {stored.uid: stored for stored in (find_run(runs, name) for name in args.runs)}
        for stored in chosen.values():
            require_deletable(runs, stored)
        if not args.yes:
            for row in map(summary, chosen.values()):
                sample = row["sample"] and ascii(row["sample"])
                facts = (row["kind"], row["method"], sample, row["status"], size_text(row["bytes"]))
                print(f"run {row['uid'][:8]}:", ", ".join(filter(None, facts)))
            _confirm(len(chosen))
        for uid in chosen:
            # The catalog may have changed while the question stood.
            require_deletable(runs, runs[uid])
            runs.delete(uid)
            print(f"run {uid[:8]} is deleted")


def _confirm(count: int) -> None:
    try:
        answer = input(f"Delete {'this run' if count == 1 else f'these {count} runs'}? [y/N] ")
    except (EOFError, OSError):
        print()
        raise InputError("nothing was deleted, as nobody answered; pass --yes") from None
    if answer.strip().lower() not in ("y", "yes"):
        raise InputError("nothing was deleted")
