"""The simulated optical bench, and emulators of its parts.

The modules `bench`, `direct`, `truth`, `builtin_scenes` and `emulators` are public.
"""
