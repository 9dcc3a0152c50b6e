import io
import re
import struct
import warnings
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from dira_plant.reading.array_files import read_array
from dira_plant.reading.matrices import Matrices
from dira_protocol import InputError

A = [[1.25, -0.5, 0], [0.001, 1200.5, 3]]
CSV = "1.25,-0.5,0\n0.001,1200.5,3\n"
GERMAN = CSV.replace(",", ";").replace(".", ",")
MAT_HEADER = b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM"


@pytest.fixture
def read(tmp_path):
    def read(reference, contents=None, **options):
        if contents is not None:
            data = contents.encode() if isinstance(contents, str) else contents
            (tmp_path / reference.partition(":")[0]).write_bytes(data)
        return Matrices(tmp_path).array(reference, **options).tolist()

    return read


def saved(save, *args, **options):
    file = io.BytesIO()
    save(file, *args, **options)
    return file.getvalue()


def element(kind, body):
    return struct.pack("<II", kind, len(body)) + body + bytes(-len(body) % 8)


def compressed(data):
    packed = zlib.compress(data, 1)
    return struct.pack("<II", 15, len(packed)) + packed


@pytest.mark.parametrize(
    "typed",
    [
        "[1.25 -0.5 0; 1e-3 1200.5 3]",
        "[1.25, -.5, 0;\n .001, 1200.5, +3.;];",
        "[\n1.25 −0.5 0 % first; row\n0.001 ...\n 1200.5 3\n]",
        "[1.25 0.001; -0.5 1200.5; 0 3]'",
        "[[1.25, -0.5, 0], [0.001, 1200.5, 3]]",
        "[[1.25 -0.5 0]; [0.001 1200.5 3]]",
    ],
)
def test_matlab_notation(read, typed):
    assert read(typed) == A


@pytest.mark.parametrize(
    "contents",
    [
        CSV.encode("utf-8-sig"),
        CSV.replace("\n", "\r\n").replace(",", "\t").encode("utf-16"),
        CSV.replace("\n", "\r"),
        CSV.replace(",", "   "),
        CSV.replace(",", " , ").replace("\n", ",\n\n,,\n"),
        CSV.replace("1200.5", '"1,200.5"').replace("-", "−"),
        GERMAN,
        GERMAN.replace(";", "\t"),
        GERMAN.replace(";", " "),
        "sep=;\n" + GERMAN.replace("1200", "1.200"),
        "Matrix A, Stand 3. März;;\n\nx;y;z\n".encode("cp1252") + GERMAN.encode(),
        "Exported,2024\nx,y,z\nm,m/s,-\n" + CSV,
        "# a comment; with, marks\n" + CSV,
        ",0,1,2\n0,1.25,-0.5,0\n1,0.001,1200.5,3\n",
        "state,u1,u2,u3\nlevel,1.25,-0.5,0\nflow,0.001,1200.5,3\n",
        "level,1.25,-0.5,0\nflow,1E-3,1200.5,3\n",
        '"1,25","-0,5","0"\n"0,001","1200,5","3"\n',
        "```\n" + CSV + "```\n",
    ],
)
def test_a_table_as_people_save_it(read, contents):
    assert read("A.CSV", contents) == A


def test_one_column_with_decimal_commas_is_told_from_two_columns(read):
    assert read("B.csv", "0,05\n1,5\n") == [[0.05], [1.5]]
    assert read("B.csv", "0,5\n1,5\n", width=1) == [[0.5], [1.5]]
    assert read("B.csv", "0,5\n1,5\n", width=2) == [[0, 5], [1, 5]]
    assert read("B.csv", "u,v\n0,5\n1,5\n") == [[0, 5], [1, 5]]
    assert read("B.csv", "1,0\n0,1\n") == [[1, 0], [0, 1]]


def test_a_file_is_found_as_windows_would_find_it(read, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "Model.MAT").write_bytes(saved(scipy.io.savemat, {"A": A}))
    assert read("data\\model.mat:a") == A


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
def test_mat_files(read, options):
    variables = {"A": A, "whole": np.int16([[1, -2]]), "thin": scipy.sparse.csc_matrix(A)}
    assert read("m.mat:A", saved(scipy.io.savemat, variables, **options)) == read("m.mat:thin") == A
    assert repr(read("m.mat:whole")) == "[[1.0, -2.0]]"


def test_structs_and_numpy_files(read):
    assert read("m.mat:plant.A", saved(scipy.io.savemat, {"plant": {"A": A, "n": 2}})) == A
    assert read("m.mat", mat(A=scipy.sparse.csc_matrix(np.array(A) > 1))) == [[1, 0, 0], [0, 1, 1]]
    assert read("m.npz:A", saved(np.savez_compressed, A=A, B=1)) == A
    assert read("m.npz", saved(np.savez, only=A)) == A
    assert read("m.npy", saved(np.save, np.asfortranarray(A, ">f8"))) == A


def ss_object():
    """As MATLAB saves a class instance: an opaque array, with no dimensions before its name."""
    parts = [element(6, struct.pack("<II", 17, 0))] + [
        element(1, s) for s in (b"sys", b"MCOS", b"ss")
    ]
    return compressed(element(14, b"".join(parts)))


def test_a_matrix_is_read_from_beside_an_object(read):
    assert read("m.mat:A", MAT_HEADER + ss_object() + saved(scipy.io.savemat, {"A": A})[128:]) == A


def huge_npz():
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("A.npy", saved(np.lib.format.write_array_header_1_0, header))
    return file.getvalue()


def mat_that_understates_its_size():
    flags, shape = element(6, struct.pack("<II", 6, 0)), element(5, struct.pack("<ii", 1, 1))
    body = flags + shape + element(1, b"A") + element(9, bytes(21 * 2**20))
    return MAT_HEADER + compressed(element(14, body))


def mat(**variables):
    return saved(scipy.io.savemat, variables)


REFUSED = [
    ("[1 2; 3]", None, "row 1 has 1 entries"),
    ("[1 - 2]", None, "'-' is not a number"),
    ("[0,5 1,5]", None, "decimal commas"),
    ("eye(2)", None, "'eye(2)' is not a number"),
    ("[1 2", None, "brackets"),
    ("absent.csv", None, "absent.csv: cannot read it"),
    ("A.xlsx", None, "cannot read .xlsx files"),
    ("A.csv", b"PK\3\4", "not a text file"),
    ("A.csv", "u,v\n", "no rows of numbers"),
    ("A.csv", "0,5\n1,5\n", "'0,5' may be two numbers, or one with a decimal comma"),
    ("A.csv", "1,200\t2\n3\t4\n", "may mark decimals or thousands"),
    ("A.csv", "1,5;2\n3.5;4\n", "mixes decimal points and commas"),
    ("A.csv", "about 1,2.5\n3,4\n", "line 1: 'about 1' is not a number"),
    ("A.csv", "#DIV/0!\n3\n", "line 1: '#DIV/0!' is not a number"),
    ("A.csv", "1.5,2\n\n3\n", "line 3: a cell is empty"),
    ("A.csv", "1.5\n" * 1025, "limit of 1024 rows"),
    ("A.csv", "1\n" * 1_000_001, "limit of 1,000,000 lines"),
    ("m.mat:A", b"MATLAB 7.3 MAT-file".ljust(600), "save('model.mat', 'A', 'B', '-v7')"),
    ("m.mat:sys", MAT_HEADER + ss_object(), "[A, B] = ssdata(sys)"),
    ("m.mat:sys.A", MAT_HEADER + ss_object(), "[A, B] = ssdata(sys)"),
    ("m.mat:Ad", mat(A=A, B=A), "did you mean 'A'"),
    ("m.mat", mat(A=A, B=A), "holds 'A', 'B'; name one"),
    ("m.mat:s", mat(s={"A": A}), "such as 's.A'"),
    ("m.mat:A", mat(A="text"), "must hold numbers"),
    ("m.mat:A", mat(A=1j), "is complex"),
    ("m.mat:A", mat(A=A)[:-9], "is damaged"),
    ("m.mat:A", mat(A=scipy.sparse.csc_matrix((10**9, 1))), "over the limit"),
    ("m.mat:A", mat_that_understates_its_size(), "unpacks to over the limit"),
    ("m.npz:A", huge_npz(), "is 100000×100000, over the limit"),
    ("m.npy", saved(np.save, np.array([{}])), "holds object values"),
    ("m.npy", saved(np.save, np.ones((2, 2, 2))), "is 2×2×2"),
]


@pytest.mark.parametrize(("reference", "contents", "message"), REFUSED, ids=[r[2] for r in REFUSED])
def test_the_cause_is_named(read, reference, contents, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(reference, contents)


@pytest.mark.parametrize("value", [A, scipy.sparse.csc_matrix(A)])
def test_a_damaged_file_of_version_4_is_read_or_refused(value):
    data, refused = saved(scipy.io.savemat, {"A": value}, format="4"), 0
    for at in range(len(data)):
        try:
            damaged = data[:at] + bytes([data[at] ^ 0x40]) + data[at + 1 :]
            assert max(read_array(damaged, ".mat", "A").shape) <= 1024
        except InputError:
            refused += 1
    assert refused > 10


@pytest.mark.parametrize("value", [A, scipy.sparse.csc_matrix(A), {"A": A}])
def test_a_damaged_mat_file_never_crashes(read, value):
    data, refused = mat(A=value), 0
    for at in range(128, len(data)):
        for bit in (0x10, 0x40):
            try:
                damaged = data[:at] + bytes([data[at] ^ bit]) + data[at + 1 :]
                read("m.mat:A.A" if isinstance(value, dict) else "m.mat:A", damaged)
            except InputError:
                refused += 1
    assert refused > 40


SAVED_BY_MATLAB = sorted((Path(scipy.io.matlab.__file__).parent / "tests/data").glob("test*.mat"))


@pytest.mark.parametrize("path", SAVED_BY_MATLAB, ids=lambda path: path.stem)
def test_no_file_that_scipy_reads_is_called_damaged(path):
    with warnings.catch_warnings(action="ignore"):
        variables = {"A": None} if "hdf5" in path.name else scipy.io.loadmat(path)
    for name in (name for name in variables if not name.startswith("__")):
        try:
            array = read_array(path.read_bytes(), ".mat", name)
        except InputError as error:
            assert "damaged" not in str(error)
        else:
            expected = variables[name]
            if array.dtype.kind in "biufc":
                assert (
                    array == (expected.toarray() if scipy.sparse.issparse(expected) else expected)
                ).all()
