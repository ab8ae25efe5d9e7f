"""A real UM-Bridge server on loopback, which prints its port.

A model counts its calls in the file ``calls``. While the file ``fault`` exists, it says what goes
wrong, and from which call on.
"""

import functools
import math
import socket
import time
from pathlib import Path

import umbridge
from aiohttp import web


class Bar(umbridge.Model):
    """From the loads (2) and the area (1) to the stress (1), and the loads' squares (2)."""

    def get_input_sizes(self, config):
        return [2, 1]

    def get_output_sizes(self, config):
        return [1, 2]

    def supports_evaluate(self):
        return True

    def supports_gradient(self):
        return self.name == "bar"

    def __call__(self, parameters, config):
        loads, (area,) = parameters
        stress = config.get("factor", 1) * sum(loads) / area
        with Path("calls").open("a") as calls:
            calls.write("x")
            count = calls.tell()
        fault, first = Path("fault").read_text().split() if Path("fault").exists() else ("", 0)
        if count >= int(first):
            if fault == "raise" or (fault == "once" and count == int(first)):
                raise RuntimeError("no licence")
            time.sleep(0.5 * (fault == "slow"))
            stress = {"nan": math.nan, "text": "high"}.get(fault, stress)
        return [[stress], [load**2 for load in loads]]

    def gradient(self, out_wrt, in_wrt, parameters, sens, config):
        loads, (area,) = parameters
        if out_wrt == 1:
            return [0.0] if in_wrt else [2 * x * s for x, s in zip(loads, sens, strict=True)]
        slope = sens[0] * config.get("factor", 1) / area
        return [-slope * sum(loads) / area] if in_wrt else [slope, slope]


if __name__ == "__main__":
    listener = socket.create_server(("127.0.0.1", 0))
    print(listener.getsockname()[1], flush=True)
    # `serve_models` would listen on every interface.
    run_app = functools.partial(web.run_app, sock=listener, print=None)
    web.run_app = lambda app, port: run_app(app)
    umbridge.serve_models([Bar("bar"), Bar("values-only")], max_workers=4)
