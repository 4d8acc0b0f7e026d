"""The simulated optical bench, and emulators of its parts. Nothing here is public."""
