"""List the stored runs, newest last."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from datetime import date, datetime, timedelta
from itertools import islice
from typing import Any

from krism.errors import InputError
from profiles.catalog.messages import size_text
from profiles.commands import options

COLUMNS = ("scan", "uid", "started", "kind", "method", "frames", "status", "size", "sample")
STATUSES = ("finished", "unfinished", "failed", "damaged")
KINDS = ("acquisition", "calibration", "other")
LARGEST_LIMIT = 10**9
# What every system's clock can express, in any time zone.
FIRST_DATE, LAST_DATE = date(1971, 1, 1), date(2999, 12, 31)


def add_arguments(parser: ArgumentParser) -> None:
    options.add_catalog(parser)
    parser.add_argument("--sample", help="any part of the sample's name")
    parser.add_argument("--since", type=_moment, metavar="DATE", help="such as 2026-03-01")
    parser.add_argument("--until", type=_end, metavar="DATE", help="that day included")
    parser.add_argument("--method", help="a method, a step of calibration, or a stock plan")
    parser.add_argument("--status", choices=STATUSES, help="how the run ended")
    parser.add_argument("--kind", choices=KINDS, help="`other` is any plan that is not KRISM's")
    parser.add_argument("--limit", type=int, default=50, help="how many (default: 50; 0 for all)")
    options.add_json(parser)


def run(args: Namespace) -> None:
    from profiles.catalog.lookup import summaries
    from profiles.catalog.runs import open_runs

    if not 0 <= args.limit <= LARGEST_LIMIT:
        raise InputError(f"--limit must be from 0, for all runs, to {LARGEST_LIMIT}")
    names = ("sample", "since", "until", "method", "status", "kind")
    with open_runs(options.catalog_location(args)) as catalog:
        found = summaries(catalog, **{name: getattr(args, name) for name in names})
        rows, total = list(islice(found, args.limit or None))[::-1], len(catalog)
    if args.json:
        options.print_json({"runs": rows, "in_catalog": total})
        return
    if rows:
        print(_table([COLUMNS, *map(_cells, rows)]))
    if len(rows) < total or not rows:
        more = "; --limit 0 lists all" if len(rows) == args.limit else ""
        print(f"{len(rows)} of {total} runs{more}")


def _moment(text: str) -> float:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a date such as 2026-03-01") from None
    if not FIRST_DATE <= moment.date() <= LAST_DATE:
        raise ArgumentTypeError(f"a date must be from {FIRST_DATE} to {LAST_DATE}")
    return moment.timestamp()


def _end(text: str) -> float:
    whole_day = ":" not in text
    return (datetime.fromtimestamp(_moment(text)) + timedelta(days=whole_day)).timestamp()


def _cells(row: dict[str, Any]) -> tuple[str, ...]:
    started = datetime.fromtimestamp(row["time"]).strftime("%Y-%m-%d %H:%M")
    shown = row | {"scan": row["scan_id"], "uid": row["uid"][:8], "started": started}
    shown["size"] = size_text(row["bytes"])
    texts = ("" if shown[column] is None else str(shown[column]) for column in COLUMNS)
    # A sample's name must not be able to drive the terminal.
    return tuple("".join(c if c.isprintable() else ascii(c)[1:-1] for c in text) for text in texts)


def _table(lines: list[tuple[str, ...]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
