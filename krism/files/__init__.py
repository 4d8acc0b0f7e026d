"""Users' files: cubes and spectra in, results out."""
