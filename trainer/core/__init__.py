"""What every family uses: errors, files, the model interface, scores, threads and progress."""
