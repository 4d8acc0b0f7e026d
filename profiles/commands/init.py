"""Write a commented profile to start from, and list the ports, monitors and cameras in sight.

It sends nothing to any port, and searches no network, unless a flag asks for that.
"""

from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from pathlib import Path

from krism.errors import InputError
from profiles.commands import options


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "file", nargs="?", default="lab.toml", help="the profile to write (default: lab.toml)"
    )
    parser.add_argument("--name", default="lab", help="the instrument's name (default: lab)")
    parser.add_argument("--overwrite", action="store_true", help="replace the file if it exists")
    parser.add_argument("--list", action="store_true", help="only list, and write nothing")
    parser.add_argument(
        "--probe",
        nargs="*",
        metavar="PORT",
        help="ask these serial ports, or all, who they are; other devices may misread that",
    )
    parser.add_argument("--gige", action="store_true", help="broadcast for GigE cameras too")
    options.add_json(parser)


def run(args: Namespace) -> None:
    from profiles.doctor.survey import first_profile, survey

    path = None if args.list else Path(args.file).expanduser()
    if not args.name.strip():
        raise InputError("--name is empty; give the instrument a name")
    if path and path.is_dir():
        raise InputError(f"{path} is a folder; name a file, such as {path / 'lab.toml'}")
    if path and path.exists() and not args.overwrite:
        raise InputError(f"{path} exists; name another file, or pass --overwrite or --list")
    seen = survey(probe=args.probe, gige=args.gige)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(first_profile(args.name, seen), encoding="utf-8")
    if args.json:
        options.print_json({"profile": path and str(path), **asdict(seen)})
        return
    print(*seen.lines(), sep="\n")
    if path:
        print(f"\nWrote {path}. Edit it, start `krism ioc --profile {path}`, and in another")
        print(f"terminal run `krism doctor --profile {path}`.")
