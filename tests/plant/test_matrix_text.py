"""Matrices as other programs print and save them are read rightly, or refused with the cause."""

import gzip
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

from dira_emulator import load_plant
from dira_plant.reading.matrices import Matrices
from dira_protocol import InputError

FILES = Matrices(Path(__file__).parent / "matrices")
A, B = [[1.05, 0.1], [0, 0.95]], [[0.02], [0.3]]


@pytest.fixture
def read(tmp_path):
    def read(contents, reference="m.txt", **options):
        data = contents.encode() if isinstance(contents, str) else contents
        (tmp_path / reference.partition(":")[0]).write_bytes(data)
        return Matrices(tmp_path).array(reference, **options).tolist()

    return read


def octave(name, kind, body):
    return f"# name: {name}\n# type: {kind}\n{body}\n\n\n"


OCTAVE_A = octave("A", "matrix", "# rows: 2\n# columns: 2\n 1.05 0.1\n 0 0.95")


@pytest.mark.parametrize(
    ("file", "matrix"),
    [
        ("B-with-index.csv", B),
        ("B-printed-table.txt", B),
        ("B-octave-diagonal.txt", [[0.5, 0], [0, 0.5]]),
        ("A-octave-sparse.txt", [[0, 0.8, 0], [0, 0, 1.2], [0.7, 0, 0]]),
        ("A-scale-factor.txt", [[0.5, 1500], [0, 0.9]]),
        ("A-fortran.dat", A),
        ("A-ascii.mat", A),
        ("A-literal.txt", A),
    ],
)
def test_saved_files(file, matrix):
    np.testing.assert_allclose(FILES.array(file), matrix, rtol=1e-15)


def test_rows_that_numpy_wrapped(read):
    typed = tomllib.loads((FILES.folder / "A-wrapped-print.toml").read_text())["plant"]["A"]
    assert FILES.array(typed).shape == (6, 6)
    assert FILES.array(typed)[0, 5] == 1e-7
    matrix = np.arange(144).reshape(12, 12) * 1000.125 - 9
    for printed in (str(matrix), repr(matrix)):
        np.testing.assert_allclose(read(printed), matrix)
        np.testing.assert_allclose(FILES.array(printed), matrix)


@pytest.mark.parametrize(
    "contents",
    [
        "A = [1.05, 0.1;\n     0, 0.95];\n",
        "% the plant\nA = [\n1.05 0.1\n0 0.95\n];\n",
        "[\n  [1.05, 0.1],\n  [0, 0.95]\n]\n",
        "1.05d0 .1D0\n0 9.5d-1\n",
        "A =\n\n   1.0e-02 *\n\n  105.0000   10.0000\n         0   95.0000\n",
        "A =\n\n Column 1:\n\n   1.05\n   0\n\n Column 2:\n\n   0.1\n   0.95\n",
    ],
)
def test_notation_and_displays_read_alike_when_typed_and_when_saved(read, contents):
    np.testing.assert_allclose(read(contents), A)
    np.testing.assert_allclose(FILES.array(contents), A)


@pytest.mark.parametrize(
    "contents",
    [
        '"force"\n"1" 0.02\n"2" 0.3\n',
        '"","force"\n"1",0.02\n"2",0.3\n',
        "force,index\n0.02,0\n0.3,1\n",
        "Unnamed: 0,force\n0,0.02\n1,0.3\n",
        "      0\n0  0.02\n1  0.30\n",
        "# row,force\n10,0.02\n20,0.3\n",
    ],
)
def test_a_row_index_is_passed_over(read, contents):
    assert read(contents) == B


@pytest.mark.parametrize(
    "contents",
    ["k,force\n0,0.02\n1,0.3\n", "1,0.02\n2,0.3\n", "force\n0 0.02\n1 0.3\n"],
)
def test_what_may_be_a_row_index_is_refused_unless_the_width_is_known(read, contents):
    with pytest.raises(InputError, match="may number the rows"):
        read(contents)
    assert np.shape(read(contents, width=2)) == (2, 2)


@pytest.mark.parametrize("contents", ["u1,u2\n0,0.5\n1,0\n", "0,0.5\n1,0\n", "0.0,0.5\n1,0.0\n"])
def test_entries_that_count_up_by_chance_stay(read, contents):
    assert read(contents) == [[0, 0.5], [1, 0]]


def test_octave_variables(read):
    file = OCTAVE_A + octave("n", "scalar", "2")
    file += octave("K", "int32 matrix", "# ndims: 2\n 2 2\n 1\n 2\n 3\n 4")
    assert read(file, "m.mat:A") == read(file, "m.txt:a") == A
    assert read(file, "m.mat:n") == [[2]]
    assert read(file, "m.mat:K") == [[1, 3], [2, 4]]


REFUSED = [
    (b"Octave-1-L\0\1\0\0\0A", "m.mat:A", "Octave's binary format, which is not read; in Octave"),
    (gzip.compress(OCTAVE_A.encode()), "m.mat:A", "run: save('model.mat', 'A', 'B', '-v7')"),
    (OCTAVE_A + octave("B", "scalar", "1"), "m.txt", "holds 'A', 'B'; name one"),
    (OCTAVE_A.replace("rows: 2", "rows: 3"), "m.txt", "not have the size that its header gives"),
    (OCTAVE_A.replace("rows: 2", "rows: 99999999"), "m.txt", "over the limit"),
    (octave("s", "scalar struct", "# length: 1") + OCTAVE_A, "m.mat:A", "more than matrices"),
    (octave("P", "permutation matrix", "# size: 2\n2\n1"), "m.txt", "real, full matrix"),
    ("index,force\n0,nan\n1,0.3\n", "m.csv", "line 2: 'nan' is not a number"),
    ("state,pump\nlevel,n/a\nflow,0.3\n", "m.csv", "line 2: 'n/a' is not a number"),
    ("state,pump\nlevel,\nflow,0.3\n", "m.csv", "line 2: a cell is empty"),
    ("state,pump\nlevel,about 0.02\nflow,0.3\n", "m.csv", "line 2: 'about 0.02' is not"),
    ("index,force\n0,\n1,\n", "m.csv", "has only row numbers"),
    ("1 2\n3 4\n", "m.mat:A", "is text, which holds one matrix; remove ':A'"),
    ("A (x 1e-3)\n5 2\n3 4\n", "m.txt", "line 1: 'A (x 1e-3)' may change what the numbers mean"),
    ("# scaled by 1000\n5 2\n3 4\n", "m.txt", "may change what the numbers mean"),
    ("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 5\n", "m.txt", "may change"),
    (str(np.ones((40, 40))), "m.txt", "leaves out entries"),
    ("[1 " + "1" * 100_000 + "x]", "m.txt", "is not a number; write plain numbers"),
    ("[[1; 2] [3; 4]]", "m.txt", "'1;' is not a number"),
]


@pytest.mark.parametrize(("contents", "reference", "message"), REFUSED, ids=[r[2] for r in REFUSED])
def test_the_cause_is_named(read, contents, reference, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(contents, reference)


def test_a_factor_before_brackets_multiplies_them(read):
    assert read("A = 1e-3 * [\n1050 100\n0 950\n];") == pytest.approx(np.array(A))


@pytest.mark.parametrize(
    ("names", "columns", "rows_of_B", "fault"),
    [
        ('["level", "flow"]', "level,flow", "level flow", None),
        ('["x", "y"]', "level,flow", "level flow", None),
        ('["Flow", "Level"]', "level,flow", "level flow", "A.csv: its rows are named like state_"),
        ('["x", "y"]', "flow,level", "level flow", "its columns are named like the rows of A.csv"),
        ('["x", "y"]', "level,flow", "flow level", "B.csv: its rows are named like the rows of A"),
    ],
)
def test_labels_must_agree_on_the_order(tmp_path, names, columns, rows_of_B, fault):
    (tmp_path / "A.csv").write_text(f",{columns}\nlevel,1.05,0.1\nflow,0,0.95\n")
    (tmp_path / "B.csv").write_text(",pump\n{},0.02\n{},0.3\n".format(*rows_of_B.split()))
    (rig := tmp_path / "rig.toml").write_text(
        f'[plant]\nA = "A.csv"\nB = "B.csv"\nnoise = 1\nstate_names = {names}\n[cost]\nW = 1\nR = 1'
    )
    if fault is None:
        assert load_plant(rig).A.tolist() == A
    else:
        with pytest.raises(InputError, match=fault):
            load_plant(rig)
