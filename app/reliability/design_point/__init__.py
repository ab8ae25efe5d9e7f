"""Methods that start from design points: FORM, SORM, importance sampling and line sampling."""
