"""libsedml, which tellurium imports, claims libsbml's types for the whole process."""

import subprocess
import sys
from importlib.util import find_spec

import pytest

SCRIPT = r"""
import sys
import sensdask as sd

def read():
    text = "function f(x)\n 2*x\nend\nX => ; f(k)*X + 1.1e2*X; X = 3; k = 2"
    models = [sd.Model.from_antimony(text), sd.load_model("toggle_switch")]
    print([model.to_json() for model in models])

for step in sys.argv[1:]:
    read() if step == "read" else __import__(step)
import libsedml
assert libsedml.formulaToL3String(libsedml.parseL3Formula("a+b")) == "a + b"
"""


def lines(*steps):
    run = subprocess.run([sys.executable, "-c", SCRIPT, *steps], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run.stdout.splitlines()


@pytest.mark.skipif(not find_spec("libsedml"), reason="python-libsedml is absent")
def test_models_read_the_same_in_either_order_of_import():
    before, after = lines("read", "libsedml", "read")
    assert [before] == [after] == lines("libsedml", "read")
