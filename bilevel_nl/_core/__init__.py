"""What every part needs: codes, options, tolerances, the clock and the log."""
