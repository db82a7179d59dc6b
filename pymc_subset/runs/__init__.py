"""What the public functions share: their checked options, the choice of a method, one run, and a series of runs."""
