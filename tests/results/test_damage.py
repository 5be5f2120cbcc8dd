"""A damaged file is refused, and never loads with other numbers."""

import io
import zipfile

import numpy as np
import pytest

import optax_adasgd as oa

VALUES = np.random.default_rng(0).normal(size=(1000, 5))


@pytest.fixture
def path(tmp_path):
    oa.Results.from_arrays({"x": VALUES}).save(tmp_path / "runs")
    return tmp_path / "runs"


def test_no_flipped_bit_in_an_array_s_header_shifts_the_numbers(path):
    whole = path.read_bytes()
    start = whole.rindex(b"\x93NUMPY")
    for place in range(start, start + 140):
        damaged = bytearray(whole)
        damaged[place] ^= 4
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="is damaged"):
            oa.Results.load(path)


def test_a_header_that_claims_1e12_rows_is_damage(path):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12, 5)}
    np.lib.format.write_array_header_1_0(claim := io.BytesIO(), header)
    members["metric_0.npy"] = claim.getvalue() + VALUES.tobytes()
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    with pytest.raises(ValueError, match="is damaged"):
        oa.Results.load(path)
