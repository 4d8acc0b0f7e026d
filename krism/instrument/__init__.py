"""Between a method and the hardware: patterns to panel levels, and raw counts to frames."""
