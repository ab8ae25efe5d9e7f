"""How often the default method is right, and what it costs: ``make calibration``."""
