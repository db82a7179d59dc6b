"""What else the draws behind an estimate tell, with no more calls: curves, sensitivities and the design point."""
