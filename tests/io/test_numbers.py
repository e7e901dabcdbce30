import gzip
import tempfile
from pathlib import Path

from mpi4py import MPI

import pytest
from hypothesis import strategies as st
from properties import for_all

from dolfinx_hybrid.io import read_numbers

COMM = MPI.COMM_WORLD


def read(data, shape, keyword=None):
    """Only rank 0 reads the file, so each rank may have a copy of its own."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "field.dat"
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        return read_numbers(path, COMM, shape, keyword=keyword)


@for_all(
    60,
    runs=st.lists(
        st.tuples(st.integers(1, 3), st.floats(allow_nan=False, allow_infinity=False)), min_size=1
    ),
    exponent=st.sampled_from("eEdD"),
    separator=st.sampled_from([" ", "\t", ",", ", ", ";", "\n", "\r\n", "\r", " # é 1\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
)
def test_numbers_survive_any_spelling(runs, exponent, separator, encoding):
    words = [f"{count}*" * (count > 1) + f"{x:.17e}".replace("e", exponent) for count, x in runs]
    expected = [x for count, x in runs for _ in range(count)]
    assert read(separator.join(words).encode(encoding), len(expected)).tolist() == expected


def test_last_axis_runs_fastest():
    text = "-- mD\n1 2.\t.3D1 ! first\n\n2*0.25 \N{MINUS SIGN}6\n\x1a"
    assert read(text, (2, 3)).tolist() == [[1, 2, 3], [0.25, 0.25, -6]]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("1 2 3", "holds 3 numbers, but shape .* needs 4"),
        ("5*1", "holds 5 numbers"),
        ("9223372036854775807*1 9223372036854775807*1 6*1", "holds 18,446,744,073,709,551,620"),
        ("99999999999999999999*1", "repeat count that is too large"),
        ("", "holds 0 numbers"),
        ("PERMX\n1 2 3 4", "line 1: 'PERMX'"),
        ("1 2\r\n3 nan", "line 2: 'nan'"),
        ("1,2,#DIV/0!,4", "'#DIV/0'"),
        ("1 2 3 1e999", "'1e999'"),
        ("1 2 2*", r"'2\*'"),
        ("1 2 3 4 0*5", r"'0\*5'"),
        ("1 2 3 1_0", "'1_0'"),
        ("1,5 2,5", "'1,5' may hold a decimal comma"),
        ("1,5;2,5", "decimal comma"),
        ("1,5\n2,5\n3,5\n4,5", "decimal commas"),
        (gzip.compress(b"1 2 3 4", mtime=0), "binary or compressed"),
    ],
)
def test_bad_numbers_are_named(data, message):
    with pytest.raises(ValueError, match=f"field.dat.*{message}"):
        read(data, 4)


def test_quoted_by_a_spreadsheet():
    assert read('"1.5","2"\r\n"3","4e1"\r\n', 4).tolist() == [1.5, 2, 3, 40]


DECK = """-- Exported by a modeller: 2 x 1 x 2, k in mD / 1
NOECHO
SPECGRID
 2 1 2 1 F /
FILEUNIT   -- Generated
  METRIC /
PERMX      -- it's first
2*100 --5 was wrong
0.5 1D1/ the rest of this line is a comment
poro 4*0.25 /
ECHO
"""


def test_eclipse_keywords():
    assert read(DECK, (2, 1, 2), "PERMX").tolist() == [[[100, 100]], [[0.5, 10]]]
    assert read(DECK.encode("utf-16"), 4, "poro").tolist() == [0.25] * 4
    assert read(DECK.replace("poro 4*0.25 /", ""), 4).tolist() == [100, 100, 0.5, 10]
    assert read("PERMX\n3*100 3*0.5 /", 6).tolist() == [100] * 3 + [0.5] * 3
    assert read("1 2*5 /\n", 3).tolist() == [1, 5, 5]


@pytest.mark.parametrize(
    "rest",
    [
        "COPY\n PERMX PERMY /\n 'PERMX' 'PERMZ' /\n/\nMULTIPLY\n PERMZ 0.1 /\n/",
        "BOX\n1 1 1 1 1 1 /\nEQUALS\n PORO 0.1 /\n/\nENDBOX",
        "SKIP\nMULTIPLY\n PERMX 2 /\n/\nENDSKIP",
    ],
)
def test_eclipse_edits_of_other_arrays_do_not_matter(rest):
    assert read(DECK + rest, 4, "PERMX").tolist() == [100, 100, 0.5, 10]


@pytest.mark.parametrize(
    ("text", "keyword", "message"),
    [
        (DECK, None, "holds PERMX, PORO. Name one"),
        (DECK, "PERMY", "no keyword PERMY. It has: PERMX, PORO"),
        (DECK + "MULTIPLY\n PORO 2 /\n 'PERMX' 2 /\n/", "PERMX", "line 12: MULTIPLY acts on PERMX"),
        (DECK + "MULTIPLY\n permx 2 1 1 1 1 1 1 /", "PERMX", "MULTIPLY acts on PERMX"),
        (DECK + "MULTIPLY PERMX 2 /\n/", "PERMX", "MULTIPLY acts on PERMX"),
        (DECK + "ADD\n PORO 1 /\nMULTIPLY\n PERMX 2 /\n/", "PERMX", "MULTIPLY acts on PERMX"),
        (DECK + "EQUALS\n PERMX\n 5 /\n/", "PERMX", "EQUALS acts on PERMX"),
        (DECK + "COPY\n PERMX PERMY /\n/", "PERMY", "COPY acts on PERMY"),
        (DECK + "BOX\n1 1 1 1 1 1 /\nPERMX\n7 /\nENDBOX", "PERMX", "BOX acts on PERMX"),
        (DECK + "INCLUDE\n '../more/edits.inc' /", "PERMX", "INCLUDE is not followed"),
        (DECK + "INCLUDE 'edits.inc' /", "PERMX", "INCLUDE is not followed"),
        ("PERMX\n4*1 /\nADD\n PERMX 1 /\n/", None, "ADD acts on PERMX"),
        (DECK + "PERMX\n4*1 /", "PERMX", "lines 7 and 12"),
        ("PERMX\n4*1\nPORO\n4*1 /", "PERMX", "'PERMX' has no closing /"),
        ("PERMX\n4*1 /\n5 /", None, "more data after"),
        ("PERMX\n3*1 /", None, "PERMX holds 3 numbers"),
        ("\nPERMX\n1 2\n2* /", None, r"line 4: '2\*'"),
    ],
)
def test_eclipse_faults_are_named(text, keyword, message):
    with pytest.raises(ValueError, match=f"field.dat.*{message}"):
        read(text, 4, keyword)


@pytest.mark.parametrize(
    ("name", "shape", "keyword", "total"),
    [
        ("PERM_SPE10MODEL1.INC", (20, 1, 100), "PERMX", 325794.962),
        ("SPE11A_PROPS_ECLIPSE_OCT23.GRDECL", (120, 1, 280), "PERMX", 6.98079398e10),
        ("SPE11A_PROPS_ECLIPSE_OCT23.GRDECL", (120, 1, 280), "PORO", 13560.85),
    ],
)
def test_public_eclipse_files(name, shape, keyword, total, data_path):
    values = read_numbers(data_path / "eclipse" / name, COMM, shape, keyword=keyword)
    assert values.sum() == pytest.approx(total, rel=1e-8)


def test_missing_file():
    with pytest.raises(FileNotFoundError, match="absent"):
        read_numbers("absent.dat", COMM, 4)
