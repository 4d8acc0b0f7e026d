"""What `krism doctor` checks, and what `krism init` looks for."""
