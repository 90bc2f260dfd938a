"""What every other folder uses: array types, the clock, cancellation, progress and threads."""
