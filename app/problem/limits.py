"""The stated limits on a problem file, well above real use. ``docs/problem-file.md`` lists them."""

FILE_BYTES = 5_000_000
FORMULA_LENGTH = 20_000
FORMULA_DEPTH = 100
FORMULA_STEPS = 50_000
CORRELATED_VARIABLES = 1_000
MEASUREMENTS = 3_000
REFINEMENTS = 20
