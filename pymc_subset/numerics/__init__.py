"""General numerical tools, which know nothing of levels, budgets or models."""
