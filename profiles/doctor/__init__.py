"""What `krism doctor` checks."""
