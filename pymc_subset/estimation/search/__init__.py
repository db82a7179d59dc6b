"""The search for failure regions that the levels did not lead to."""
