"""What it takes to treat any density as the search and importance sampling treat the standard normal."""
