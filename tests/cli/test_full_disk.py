"""On a full disk a command fails with one message, and the older files stay."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.damage import room_for

TABLE = "day,x\n" + "".join(f"{day},{day**0.5}\n" for day in range(200))


@pytest.mark.parametrize("name", ["a.csv", "a.nc", "a.png", "a.pdf", "a.svg"])
def test_a_file_that_does_not_fit_replaces_nothing(command, name):
    Path("lake.csv").write_text(TABLE)
    assert command(f"read lake.csv -o {name}").status == 0
    good = Path(name).read_bytes()
    before = set(Path().iterdir())
    with room_for(len(good) - 50):
        outcome = command(f"read lake.csv -o {name} --force --json")
    assert (outcome.status, outcome.err) == (1, f"error: {name} was not written: File too large.\n")
    assert outcome._replace(status=0).json["files"] == []
    assert Path(name).read_bytes() == good and set(Path().iterdir()) == before


def test_a_damaged_netcdf_file_of_ours_is_not_read(command):
    Path("lake.csv").write_text(TABLE)
    command("read lake.csv -o a.nc")
    assert command("read a.nc --json").json["series"][0]["values"]["x"][9] == 3
    good = Path("a.nc").read_bytes()
    Path("a.nc").write_bytes(good[:-300] + bytes(8) + good[-292:])
    assert "a.nc is damaged" in command("read a.nc").err


@pytest.mark.slow
@pytest.mark.parametrize("unbuffered", ["", "1"])
@pytest.mark.parametrize("words", [["--help"], ["read", "lake.csv", "--quiet", "-o", "a.csv"]])
def test_standard_output_that_does_not_fit_is_an_error(tmp_path, words, unbuffered):
    (tmp_path / "lake.csv").write_text("day,x\n0,1\n1,2\n")
    environment = os.environ | {"PYTHONUNBUFFERED": unbuffered, "PYTHONDONTWRITEBYTECODE": "1"}
    line = [sys.executable, "-m", "jaxplankton", *words]
    with (tmp_path / "out").open("w") as out, room_for(100):
        done = subprocess.run(
            line, stdout=out, stderr=subprocess.PIPE, text=True, cwd=tmp_path, env=environment
        )
    message = "error: Standard output was not written: File too large.\n"
    assert (done.returncode, done.stderr) == (1, message)
    assert (tmp_path / "a.csv").exists() == ("-o" in words)
