import codecs

import pytest
from support import linear_study, write_toml

from implicitda.models import InputError
from implicitda.pipeline.config.source import presets, read_config
from implicitda.pipeline.convergence.study import load_convergence
from implicitda.pipeline.twins.study import load_study

GEOMAGNETIC = {"name": "geomagnetic", "order": 20}


def load(source):
    return load_study(read_config(source))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"twinz": 3}, "unknown key 'twinz'; did you mean 'twins'"),
        ({"twins": 0}, "twins = 0"),
        ({"twins": True}, "twins = True"),
        ({"twins": 10**9}, "the limit is"),
        ({"seed": -1}, "seed = -1"),
        ({"burn_in": 9}, "leaves no observation at gap = 3"),
        ({"filters": []}, "filters"),
        ({"filters": [{"name": "enkff"}]}, "did you mean 'enkf'"),
        ({"filters": [{"name": "sir", "particle": 3}]}, "did you mean 'particles'"),
        ({"filters": [{"name": "sir", "particles": [4, 0]}]}, "particles = 0"),
        ({"filters": [{"name": "sir", "particles": []}]}, "particles is an empty list"),
        ({"filters": [{"name": "sir", "particles": 10**10}]}, "fewer particles"),
        ({"filters": [{"name": "enkf", "particles": 1}]}, "particles = 1"),
        ({"filters": [{"name": "implicit", "map": "lineer"}]}, "did you mean 'linear'"),
        ({"filters": [{"name": "sir"}, {"name": "sir", "label": "again"}]}, "listed twice"),
        ({"filters": [{"name": "sir"}, {"name": "enkf", "label": "sir"}]}, "another filter"),
        ({"sweep": {"gap": [11]}}, "gap = 11 is longer than the run; use at most steps = 10"),
        ({"sweep": {"gap": [1.5]}}, "gap = 1.5"),
        ({"sweep": {"gap": [2, 2]}}, "lists a value twice"),
        ({"sweep": {"gaps": [1]}}, "did you mean 'gap'"),
        ({"model": {"name": "geomagnetc"}}, "did you mean 'geomagnetic'"),
        ({"model": {"name": "linear"}}, "'observation' is missing"),
        ({"model": linear_study()["model"] | {"transition": None}}, "'transition' is missing"),
        ({"model": {"name": "absent.py:build"}}, "no model file"),
        ({"model": {"name": "absent.module:build"}}, "ModuleNotFoundError"),
        ({"model": GEOMAGNETIC | {"station": 3}}, "did you mean 'stations'"),
        ({"model": GEOMAGNETIC | {"stations": 2.5}}, "stations = 2.5"),
        ({"model": GEOMAGNETIC | {"viscosity": float("nan")}}, "viscosity must be finite"),
        ({"model": GEOMAGNETIC, "sweep": {"stations": [3, 0]}}, "stations must be 1"),
        ({"model": GEOMAGNETIC, "sweep": {"order": [30]}}, "also set under"),
        (
            {"model": GEOMAGNETIC, "sweep": {"noise_u": range(999), "noise_b": range(999)}},
            "the limit is 100,000",
        ),
    ],
)
def test_bad_study_is_refused_by_key(changes, words):
    with pytest.raises(InputError, match=words):
        load(linear_study(**changes))


@pytest.mark.parametrize("name", presets())
def test_preset_is_valid(name):
    config = read_config(name)
    if name.startswith("convergence"):
        assert [job.name for job in load_convergence(config).jobs] == ["space", "time"]
    else:
        resolved = load_study(config).resolved()
        assert load(resolved).resolved() == resolved


def test_paper_preset_has_the_papers_cells():
    study = load("paper")
    cells = {(c.filter.label, c.particles, c.gap, c.swept["stations"]) for c in study.cells}
    sizes = [("implicit-descent", 4), ("implicit-descent", 10), ("implicit-simplified", 20)]
    for size in [*sizes, ("implicit", 4), ("implicit", 10), ("enkf", 500), ("sir", 1000)]:
        assert {(*size, gap, k) for gap in (1, 2, 4, 10) for k in (200, 20)} <= cells
    assert (study.twins, study.protocol.steps) == (100, 100)


@pytest.mark.parametrize(
    ("mark", "encoding", "newline"),
    [
        (codecs.BOM_UTF8, "utf-8", "\r\n"),
        (codecs.BOM_UTF16_LE, "utf-16-le", "\r\n"),
        (b"", "utf-16-be", "\n"),
        (b"", "cp1252", "\r"),
    ],
)
def test_study_file_in_any_encoding(tmp_path, mark, encoding, newline):
    file = write_toml(tmp_path / "s.toml", linear_study(filters=[{"name": "sir", "label": "é"}]))
    expected = load(file).resolved()
    file.write_bytes(mark + file.read_text("utf-8").replace("\n", newline).encode(encoding))
    assert load(file).resolved() == expected


def test_model_in_a_package_beside_the_study(tmp_path):
    (tmp_path / "my_package").mkdir()
    (tmp_path / "my_package/ring.py").write_text(
        "from implicitda.models import lorenz96\ndef build(n=4): return lorenz96(size=n)\n"
    )
    study = linear_study(model={"name": "my_package.ring:build", "n": 6})
    assert load(write_toml(tmp_path / "s.toml", study)).model.build().size == 6


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("def build(:\n", "line 1"),
        ("\n1 / 0\n", r"ZeroDivisionError.*\(mine.py, line 2\)"),
        ("def bild(): pass\n", "did you mean 'bild'"),
        ("def build(): return 3\n", "return a Model"),
        ("def build():\n    raise SystemExit(3)\n", "SystemExit"),
    ],
)
def test_fault_in_a_model_file_is_located(tmp_path, source, words):
    (tmp_path / "mine.py").write_text(source)
    with pytest.raises(InputError, match=words):
        load(write_toml(tmp_path / "s.toml", linear_study(model={"name": "mine.py:build"})))
