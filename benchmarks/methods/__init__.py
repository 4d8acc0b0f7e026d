"""Every method on every cube of a folder: ``python -m benchmarks.methods FOLDER``."""
