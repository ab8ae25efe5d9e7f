import warnings
from xml.etree import ElementTree

import pytest

from app.report.style import drawing, plain_label, render


def texts(svg):
    return [node.text for node in ElementTree.fromstring(svg).findall(".//{*}text")]


def test_users_text_stays_text_and_global_state_is_left_alone():
    from matplotlib import rcParams

    before = dict(rcParams.copy())
    with warnings.catch_warnings(record=True) as caught, drawing(4, 3) as figure:
        figure.subplots().set_title(plain_label("$x^$ <script> 応力 é\x1b"))
        svg = render(figure, "svg")
    assert "$x^$ <script> 応力 é\\x1b" in texts(svg)
    assert not caught
    assert dict(rcParams.copy()) == before


@pytest.mark.parametrize(
    ("span", "tick"),
    [((1e-9, 1e-5), "10⁻⁶"), ((3.1e-6, 3.9e-6), "3.4\xd710⁻⁶"), ((8, 300), "50")],
)
def test_logarithmic_axes_have_readable_ticks_over_any_span(span, tick):
    with drawing(4, 3) as figure:
        figure.subplots().semilogy(span)
        shown = texts(render(figure, "svg"))
    assert tick in shown
    assert not any("$" in text for text in shown)


def test_an_unwritable_home_is_no_cause_for_complaint(python, tmp_path):
    (tmp_path / "file").touch()
    nowhere = str(tmp_path / "file" / "home")
    script = (
        "from pathlib import Path; from app.report.style import drawing, save\n"
        "with drawing(2, 2) as figure: save(figure, Path('plot.png'))"
    )
    names = ("HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME")
    done = python("-c", script, env={**dict.fromkeys(names, nowhere), "TMPDIR": str(tmp_path)})
    assert (done.returncode, done.stderr) == (0, "")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
