"""What every family stands on: errors, files, the model interface, cores and progress."""
