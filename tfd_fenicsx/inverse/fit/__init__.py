"""The fit of constants, and what it shares with the fit of curves in `inverse/curves`."""
