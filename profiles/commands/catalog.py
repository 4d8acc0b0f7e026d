"""The commands that list, move, check and remove stored runs."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from datetime import date, datetime, timedelta
from itertools import islice
from typing import Any

from krism.errors import InputError, KrismError
from profiles.catalog.index import servable
from profiles.catalog.runs import summaries, summary
from profiles.commands import options

COLUMNS = ("scan", "uid", "started", "kind", "method", "frames", "status", "size", "sample")
STATUSES = ("finished", "unfinished", "failed", "damaged")
KINDS = ("acquisition", "calibration", "alignment", "other")
LARGEST_LIMIT = 10**9
# What every system's clock can express, in any time zone.
FIRST_DATE, LAST_DATE = date(1971, 1, 1), date(2999, 12, 31)


class Runs:
    """List the stored runs, newest last."""

    @staticmethod
    def add_arguments(parser: ArgumentParser) -> None:
        options.add_catalog(parser)
        parser.add_argument("--sample", help="any part of the sample's name")
        parser.add_argument("--since", type=_moment, metavar="DATE", help="such as 2026-03-01")
        parser.add_argument("--until", type=_end, metavar="DATE", help="that day included")
        parser.add_argument("--method", help="a method, a step of calibration, or a stock plan")
        parser.add_argument("--status", choices=STATUSES, help="how the run ended")
        parser.add_argument(
            "--kind", help=f"such as {', '.join(KINDS)}, which is any plan that is not KRISM's"
        )
        parser.add_argument(
            "--limit", type=int, default=50, help="how many (default: 50; 0 for all)"
        )
        options.add_json(parser)

    @staticmethod
    def run(args: Namespace) -> None:
        if not 0 <= args.limit <= LARGEST_LIMIT:
            raise InputError(f"--limit must be from 0, for all runs, to {LARGEST_LIMIT}")
        names = ("sample", "since", "until", "method", "status", "kind")
        with options.catalog_of(args) as catalog:
            found = summaries(catalog, **{name: getattr(args, name) for name in names})
            rows, total = list(islice(found, args.limit or None))[::-1], len(catalog)
            if not rows and args.kind not in (None, *KINDS):
                kinds = sorted({*KINDS, *(run.kind for run in catalog.newest_first())})
                if args.kind not in kinds:
                    raise InputError(f"there is no kind {args.kind!r}; try {', '.join(kinds)}")
        if args.json:
            options.print_json({"runs": servable(rows), "in_catalog": total})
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
    shown["size"] = _size_text(row["bytes"])
    texts = ("" if shown[column] is None else str(shown[column]) for column in COLUMNS)
    # A sample's name must not be able to drive the terminal.
    return tuple("".join(c if c.isprintable() else ascii(c)[1:-1] for c in text) for text in texts)


def _table(lines: list[tuple[str, ...]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


class Pack:
    """Write runs, with their calibrations, to one file that opens on another machine.

    A scan's outer run brings the cubes that were taken inside it.
    """

    @staticmethod
    def add_arguments(parser: ArgumentParser) -> None:
        add_runs(parser)
        options.add_catalog(parser)
        options.add_out(parser, "default: the start of the first run's uid, with .krism")

    @staticmethod
    def run(args: Namespace) -> None:
        from plans.records.stored_series import cubes_within
        from profiles.catalog.packing import pack

        with options.catalog_of(args) as runs:
            chosen = {
                run.uid: run
                for named in runs.select(args.runs)
                for run in (named, *cubes_within(named))
            }
            path = args.out or f"{next(iter(chosen))[:8]}.krism"
            pack(list(chosen.values()), path, overwrite=args.overwrite)
        print(f"{_named(list(chosen))} packed in {path}")


class Unpack:
    """Add packed runs to a catalog. To only read them, give their file as --catalog."""

    @staticmethod
    def add_arguments(parser: ArgumentParser) -> None:
        parser.add_argument("file", metavar="FILE", help="from `krism pack`")
        options.add_catalog(parser)

    @staticmethod
    def run(args: Namespace) -> None:
        from profiles.catalog.packing import unpack

        with options.catalog_of(args, create=True) as runs:
            print(f"{_named(unpack(args.file, runs))} now in the catalog")


def _named(uids: list[str]) -> str:
    return f"run {uids[0][:8]} is" if len(uids) == 1 else f"{len(uids)} runs are"


class Verify:
    """Check that stored runs are whole.

    Every frame, pattern and document is read and compared with its checksum. The exit status is 0
    if all is whole, and 1 if not.
    """

    @staticmethod
    def add_arguments(parser: ArgumentParser) -> None:
        parser.add_argument(
            "run", metavar="RUN", nargs="?", help=f"{options.RUN_HELP} (default: all)"
        )
        options.add_catalog(parser)
        parser.add_argument(
            "--repair",
            action="store_true",
            help="rebuild the index from the runs' own folders; it destroys nothing",
        )
        options.add_json(parser)

    @staticmethod
    def run(args: Namespace) -> None:
        from profiles.catalog import upkeep

        def say(line: str) -> None:
            if not args.json:
                print(line, flush=True)

        with options.catalog_of(args, warn=False) as runs:
            if args.repair and (done := upkeep.repair_index(runs)):
                say(done)
            if index_fault := upkeep.index_fault(runs):
                say(f"the index {index_fault}")
            chosen = runs.select([args.run]) if args.run else list(runs.newest_first())[::-1]
            rows: list[dict[str, Any]] = []
            has_index = not (index_fault or runs.is_packed)
            listing = runs.listing() if runs.folder else {}  # type: ignore[attr-defined]
            for number, stored in enumerate(chosen, 1):
                rows.append(_checked(runs, stored, listing.get(stored.uid), args, has_index))
                say(f"[{number}/{len(chosen)}] {_describe(rows[-1])}")
        damaged = [row for row in rows if row["lost"]]
        is_stale = bool(index_fault) or any(row["stale"] for row in rows)
        if args.json:
            options.print_json(
                {"whole": not (damaged or is_stale), "index": index_fault, "runs": rows}
            )
        findings = []
        if damaged:
            first = f"in run {damaged[0]['uid'][:8]}, {damaged[0]['lost'][0]}"
            findings.append(
                f"{len(damaged)} of {len(rows)} runs damaged ({first}): restore from a copy"
            )
        if is_stale:
            findings.append(
                "the index is damaged or out of date: `krism verify --repair` rebuilds it"
            )
        if findings:
            raise KrismError("; ".join(findings))
        say(f"all is whole: {len(rows)} run{'s' * (len(rows) != 1)}")


def _checked(runs: Any, stored: Any, row: Any, args: Namespace, has_index: bool) -> dict:
    from profiles.catalog.upkeep import repair_run, verify_run

    verdict = verify_run(stored, row, has_index)
    if is_repaired := bool(args.repair and verdict.stale):
        repair_run(stored, row)
        row = runs.listing().get(stored.uid)
        verdict = verify_run(runs[stored.uid], row, has_index)
    facts = {"uid": stored.uid, "bytes": stored.size_bytes, "ended": bool(stored.stop)}
    return facts | vars(verdict) | {"repaired": is_repaired and not verdict.stale}


def _describe(row: dict[str, Any]) -> str:
    size = f" ({_size_text(row['bytes'])})" if row["bytes"] else ""
    state = "is damaged" if row["lost"] else "is whole" + " as far as it got" * (not row["ended"])
    faults = "".join(f"\n    {fault}" for fault in (*row["lost"], *row["stale"]))
    return f"run {row['uid'][:8]}{size} {state}{', and indexed anew' * row['repaired']}{faults}"


class Delete:
    """Remove stored runs for good, after asking.

    It refuses a run that is being written, and any step of a calibration in force.
    """

    @staticmethod
    def add_arguments(parser: ArgumentParser) -> None:
        add_runs(parser)
        options.add_catalog(parser)
        parser.add_argument("-y", "--yes", action="store_true", help="do not ask")

    @staticmethod
    def run(args: Namespace) -> None:
        from profiles.catalog.upkeep import require_deletable

        with options.catalog_of(args) as runs:
            chosen = {stored.uid: stored for stored in runs.select(args.runs)}
            for stored in chosen.values():
                require_deletable(runs, stored)
            if not args.yes:
                for row in map(summary, chosen.values()):
                    sample = row["sample"] and ascii(row["sample"])
                    size = _size_text(row["bytes"])
                    facts = (row["kind"], row["method"], sample, row["status"], size)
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


def add_runs(parser: ArgumentParser) -> None:
    meaning = f"{options.RUN_HELP}; or a range of scan numbers, such as 77..80"
    parser.add_argument("runs", metavar="RUN", nargs="+", help=meaning)


def _size_text(size_bytes: int | None) -> str:
    if size_bytes is None:
        return ""
    if size_bytes < 999_500:
        return f"{size_bytes / 1e3:.0f} kB"
    return f"{size_bytes / 1e6:.1f} MB" if size_bytes < 1e9 else f"{size_bytes / 1e9:.2f} GB"
