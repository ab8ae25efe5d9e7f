"""However an editor saved a problem file, it reads as the clean one does."""

import codecs
import re
import shutil
import unicodedata

import numpy as np
import pytest

from app.problem import limits, load_problem
from app.support.errors import InputError
from tests.problem.files import BLOCK, SAMPLES, edited, refusal, write

TEXT = BLOCK.read_text(encoding="utf-8")


def shouted(text):
    """With the tables, keys and keywords in capitals, and the user's own names left alone."""
    words = "constants|fields|loads|mesh|mean|std|file|normal|plane-stress|von-mises|name|icered|x"
    return re.sub(rf"\b({words}|target_cv)\b", lambda word: word[0].upper(), text)


SAVED = {
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "cp1252": TEXT.encode("cp1252"),
    "partly cp1252": TEXT.encode().replace("étiré".encode(), "étiré".encode("cp1252")),
    "marked big-endian": codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "decomposed accents": unicodedata.normalize("NFD", TEXT),
    "no-break spaces": TEXT.replace(" = ", "\u00a0=\t"),
    "end-of-file mark": TEXT + "\x1a",
    "whole floats": TEXT.replace("terms = 6", "terms = 6.0").replace("5000", "5e3"),
    "counts with exponents": TEXT.replace("[12, 8]", "[1.2e1, 8e0]"),
    "percentages": TEXT.replace("cv = 0.1", "cv = 10%").replace("= 0.99", '= "99 %"'),
    "other names": TEXT.replace("cv = 0.1", "COV = 0.1").replace("std =", "stdev ="),
    "other spellings": TEXT.replace('"normal"', '"Gaussian"')
    .replace('"matern"', '"Matérn"')
    .replace("plane-stress", "plane_stress")
    .replace("body_force", "body-force")
    .replace("von-mises", "von Mises"),
}


@pytest.mark.parametrize("way", SAVED)
def test_encodings_and_line_ends(tmp_path, way):
    problem, clean = load_problem(write(tmp_path, SAVED[way])), load_problem(BLOCK)
    assert (problem.document, problem.fingerprint()) == (clean.document, clean.fingerprint())
    assert ["Windows-1252" in note for note in problem.notes] == [True] * ("cp1252" in way)


def test_an_error_names_the_code_page_that_may_have_caused_it(tmp_path):
    for old, new in [("résistance", "siła"), ("côté", "ściana")]:
        text = TEXT.replace(old, new).encode("cp1250", "replace")
        assert "save it as UTF-8" in refusal(write(tmp_path, text), build=True).message


def test_keywords_in_any_letter_case(tmp_path):
    problem, clean = load_problem(write(tmp_path, shouted(TEXT))), load_problem(BLOCK)
    assert problem.variables.variables == clean.variables.variables
    assert problem.fields == clean.fields
    assert problem.model_spec.physics == "plane-stress"
    assert problem.model_spec.responses[0].quantity == "von-mises"
    programs = [{k: f.program for k, f in p.formulas.items()} for p in (problem, clean)]
    assert programs[0] == programs[1]
    assert problem.method["method"].lower() == "icered" and problem.method["target_cv"] == 0.05


@pytest.mark.parametrize("written", ["modèle/new bloc.geo", "modèle\\new bloc.geo"])
@pytest.mark.parametrize("form", ["NFC", "NFD"])
def test_paths_with_accents_spaces_and_backslashes(tmp_path, monkeypatch, written, form):
    folder = tmp_path / unicodedata.normalize(form, "modèle")
    folder.mkdir()
    shutil.copy(SAMPLES / "block.geo", folder / "new bloc.geo")
    path = edited(tmp_path, "block.geo", written)
    monkeypatch.chdir("/")
    assert load_problem(path).files() == [folder / "new bloc.geo"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("limit = 320.5", "limit = 320,5", "line 7.*\n.*with a point: 320.5"),
        ("limit = 320.5", 'limit = "320,5"', "with a point: 320.5"),
        ("mean = 60,", "mean = 60,5,", "with a point: 60.5"),
        ("[0.7, 0.4]", "[0,7, 0,4]", "with a point: 0.7"),
        ('["q", 0]', '["q", 0,5]', "with a point: 0.5"),
        ("[2, 1]", "[2,5, 1,5]", "with a point: 2.5"),
        ("limit = 320.5", "limit = .5", "digit on each side"),
        ("limit = 320.5", "limit = 320 MPa", "line 7"),
        ("limit = 320.5", "limit = \u2212320", "plain -"),
        ('"gamma"', "\u201cgamma\u201d", "plain quotes"),
        ('"gamma"', "gamma", "go in quotes"),
        ("terms = 6", "terms = 6\nterms = 7", "once"),
        ("terms = 6", "terms = 6\nTerms = 7", "twice"),
        pytest.param("320.5", "[" * 5000 + "]" * 5000, "nested too deeply", id="nested"),
        pytest.param("320.5", "9" * 5000, "too long", id="digits"),
    ],
)
def test_a_slip_in_the_syntax_is_named(tmp_path, old, new, message):
    error = refusal(edited(tmp_path, old, new))
    assert re.search(message, error.message) and error.file.name == "problem.toml"


def test_what_is_no_problem_file(tmp_path):
    assert "is a folder" in refusal(tmp_path).message
    assert "over 5 MB" in refusal(write(tmp_path, b" " * (limits.FILE_BYTES + 1))).message
    assert "not a text file" in refusal(write(tmp_path, b"PK\3\4\0\xff\xfe\x80 ...")).message
    assert "If this is a mesh" in refusal(SAMPLES / "bar.geo").message
    assert refusal(write(tmp_path, "")).key == "failure"
    assert "Did you mean 'problem.toml'" in refusal(tmp_path / "problme.toml").message


@pytest.mark.parametrize("count", [300, pytest.param(10_000, marks=pytest.mark.slow)])
def test_a_damaged_file_is_read_or_refused(tmp_path, count):
    random, path = np.random.default_rng(count), write(tmp_path, "")
    words = re.findall(r'"[^"]*"|[\w.]+|\s+|.', TEXT)
    others = [*words, "[]", "{}", "true", "nan", "inf", "-1", "1e300", "1e-320", '""', "2020-01-01"]
    refused = 0
    for _ in range(count):
        damaged = list(words)
        values = [k + 2 for k, word in enumerate(words) if word == "="]
        where = random.choice(values) if random.random() < 0.7 else random.integers(len(words))
        damaged[where] = others[random.integers(-11, 0 if random.random() < 0.5 else len(words))]
        path.write_text("".join(damaged), encoding="utf-8")
        try:
            load_problem(path)
        except InputError as error:
            refused += error.file == path
    assert count / 2 < refused < count
