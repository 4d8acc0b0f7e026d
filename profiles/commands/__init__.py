"""One module for each command, with ``add_arguments(parser)`` and ``run(args)``.

A module imports what is slow inside ``run``, so that ``krism --help`` stays quick.
"""
