"""Start IPython with the RunEngine, the devices, the plans and the catalog."""

from argparse import ArgumentParser, Namespace

from profiles.commands import options


def add_arguments(parser: ArgumentParser) -> None:
    options.add_session(parser)


def run(args: Namespace) -> None:
    from profiles.session import Session

    with Session(options.profile_of(args), args.catalog, attach=args.attach) as session:
        from IPython.terminal.ipapp import TerminalIPythonApp

        from profiles.shell import furnish

        application = TerminalIPythonApp.instance()
        application.initialize(["--no-banner"])
        assert application.shell is not None
        furnish(application.shell, session)
        application.start()
