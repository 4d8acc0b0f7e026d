"""List the stored runs, newest last."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from datetime import datetime, timedelta
from itertools import islice
from typing import Any

from krism.errors import InputError
from profiles.commands import options

COLUMNS = ("scan", "uid", "started", "kind", "method", "frames", "status", "sample")


def add_arguments(parser: ArgumentParser) -> None:
    options.add_catalog(parser)
    parser.add_argument("--sample", help="any part of the sample's name")
    parser.add_argument("--since", type=_moment, metavar="DATE", help="such as 2026-03-01")
    parser.add_argument("--until", type=_end, metavar="DATE", help="that day included")
    parser.add_argument("--method", help="a method, a step of calibration, or a stock plan")
    parser.add_argument("--status", choices=("finished", "unfinished", "failed"))
    parser.add_argument("--kind", choices=("acquisition", "calibration", "other"))
    parser.add_argument("--limit", type=int, default=50, help="how many (default: 50; 0 for all)")
    options.add_json(parser)


def run(args: Namespace) -> None:
    from profiles.catalog.lookup import summaries

    if args.limit < 0:
        raise InputError("--limit must be 0 or more")
    names = ("sample", "since", "until", "method", "status", "kind")
    with options.catalog_of(args) as catalog:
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
        return datetime.fromisoformat(text).timestamp()
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a date such as 2026-03-01") from None


def _end(text: str) -> float:
    whole_day = ":" not in text
    return (datetime.fromtimestamp(_moment(text)) + timedelta(days=whole_day)).timestamp()


def _cells(row: dict[str, Any]) -> tuple[str, ...]:
    started = datetime.fromtimestamp(row["time"]).strftime("%Y-%m-%d %H:%M")
    shown = row | {"scan": row["scan_id"], "uid": row["uid"][:8], "started": started}
    texts = ("" if shown[column] is None else str(shown[column]) for column in COLUMNS)
    # A sample's name must not be able to drive the terminal.
    return tuple("".join(c if c.isprintable() else ascii(c)[1:-1] for c in text) for text in texts)


def _table(lines: list[tuple[str, ...]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
