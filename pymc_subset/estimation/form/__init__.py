"""First- and second-order reliability methods, in standard normal space."""
