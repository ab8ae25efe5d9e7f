"""The plate with the stress read at the hole's edge."""

import pytest

from tests.conftest import ROOT


@pytest.mark.slow
def test_the_mean_of_ten_runs(icered):
    arguments = "--repeat", 10, "--seed", 1, "--no-report", "--json"
    done = icered("run", ROOT / "problems/plate_edge.toml", *arguments, timeout=1200)
    assert done.returncode == 0, done.stderr
    assert done.json["summary"]["mean"] == pytest.approx(1.39e-3, rel=0.05)
