import pytest

import sensdask as sd
from sensdask.interface.sweep_file import read_sweep_file
from tests.toys import MODEL

CLEAN = '# Modèle\nmodel = "modèles/m.ant"\ntimes = [1, 2]\nstore = "out.zarr"\n[values]\nk = 3\n'


@pytest.fixture
def write(tmp_path):
    (tmp_path / "modèles").mkdir()
    (tmp_path / "modèles" / "m.ant").write_text(MODEL)

    def write(text, encoding="utf-8"):
        (tmp_path / "s.TOML").write_bytes(text.encode(encoding))
        return tmp_path / "s.TOML"

    return write


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8"),
        (CLEAN, "utf-8-sig"),
        (CLEAN.replace("\n", "\r\n"), "utf-16"),
        (CLEAN.replace("\n", "\r"), "utf-8"),
        (CLEAN.replace(" ", "\N{NO-BREAK SPACE}"), "utf-8"),
        (CLEAN.replace('"modèles/m.ant"', r"'modèles\m.ant'"), "utf-8"),
    ],
)
def test_files_as_people_save_them(write, tmp_path, text, encoding):
    model, keywords = read_sweep_file(write(text, encoding))
    assert list(model.network.parameters) == ["k", "g"]
    assert keywords == {"times": [1, 2], "store": tmp_path / "out.zarr", "values": {"k": 3}}


def test_a_guessed_code_page_is_reported(write):
    with pytest.warns(sd.SensdaskWarning, match="Windows-1252"):
        assert read_sweep_file(write(CLEAN, "cp1252"))[0].name == "m"


def test_a_dotted_key_names_a_local_parameter(write):
    assert read_sweep_file(write(CLEAN + "r1.k = 2"))[1]["values"] == {"k": 3, "r1.k": 2}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("times = 1", "model is missing"),
        ("sample = 5\n" + CLEAN, "Unknown key 'sample'. Did you mean 'samples'"),
        (CLEAN + "samples = 5", r"samples stands below \[values\]"),
        ("methods = eipa", "line 1.*Put text in quotes"),
        ("theta = “k”", "straight quotes"),
        ("h = 0,1", "decimal point"),
        ("h = .1", "digit on both sides"),
        (r'model = "C:\Users\m.xml"', "forward slashes"),
        (r'model = "models\new.xml"', "forward slashes"),
        ("model = 3", "model must be text"),
        ('model = "birth_deth"', "birth_death"),
        ('model = "gone.xml"', "gone.xml"),
        (MODEL, "looks like a model"),
        pytest.param("times = " + "[" * 100_000, "too deeply", id="nested"),
    ],
)
def test_a_bad_file_is_explained(write, text, message):
    with pytest.raises(sd.SensdaskError, match=message):
        read_sweep_file(write(text))


def test_a_sweep_file_is_told_from_a_model_and_from_a_store(write, tmp_path):
    with pytest.raises(sd.ModelError, match="is a sweep file"):
        sd.load_model(write(CLEAN))
    with pytest.raises(sd.SettingsError, match="To resume a store"):
        read_sweep_file(tmp_path)


def test_signed_rates_and_initial_counts(write, tmp_path):
    (tmp_path / "modèles" / "m.ant").write_text("=> X; k - X\nX = 0; k = 2")
    with pytest.warns(sd.SensdaskWarning, match="signed_rates"):
        model, keywords = read_sweep_file(write(f'signed_rates = true\n{CLEAN}"init(X)" = 4'))
    assert len(model.network.channels) == 2 and keywords["values"] == {"k": 3, "init(X)": 4}
    with pytest.raises(sd.SettingsError, match="key in quotes"):
        read_sweep_file(write(CLEAN + "init(X) = 4"))
