"""The command line: commands, progress and the printed summary."""

import time

#: Before the slow imports, so that a result's seconds account for the whole command.
STARTED = time.perf_counter()
