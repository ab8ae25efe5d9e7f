"""The problem file: its schema, its formulas, and putting the parts together."""
