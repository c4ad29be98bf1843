"""Abaqus input files."""

import numpy as np
import pytest
from mesh_support import centres, read

from tfd_fenicsx.errors import InputError

ABAQUS = """*Heading
** A comment, then a part
*Part, name=Plate
*Node
 10, 0., 0.
 11, 0., 1.
** between rows
 20, 1.
 21, 1.D0, 1.
 30, 2., 0.
 31, 2., 1.
*Element, type=DC2D4, elset=Stahl
 5, 10, 20,
    21, 11
*ELEMENT, TYPE=cps4r
 7, 20, 30, 31, 21
*Elset, elset="Träger, links", generate
 7, 7, 1
*End Part
*Assembly, name=Assembly
*Instance, name=Plate-1, part=Plate
 10., 0., 0.
 10., 0., 0., 10., 0., 1., 90.
*End Instance
*Node
 10, 5., 5., 0.
*Nset, nset=cold, instance=Plate-1
 10, 11
*Elset, elset=cold, instance=Plate-1
 5,
*Elset, elset=_hot_S2, internal, instance=Plate-1
 7,
*Surface, type=ELEMENT, name=hot
_HOT_S2, S2
*End Assembly
"""
NODES = "*NODE\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n5,2,0\n6,2,1\n"
FLAT = NODES + "*ELEMENT,TYPE=DC2D4,ELSET=both\n1,1,2,3,4\n2,2,5,6,3\n"


def deck(folder, source):
    (folder / "a.inp").write_text(source, "utf-8")
    return read(folder / "a.inp")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_abaqus_sets_surfaces_and_placement(tmp_path, encoding):
    (tmp_path / "part.inp").write_text(ABAQUS, encoding, newline="\r\n")
    (tmp_path / "JOB.INP").write_text("*include, input=part.inp\n")
    mesh = read(tmp_path / "JOB.INP")
    assert centres(mesh) == [
        {"Stahl": [9.5, 0.5], "Träger, links": [9.5, 1.5]},
        {"cold": [9.5, 0], "hot": [9.5, 2]},
    ]
    assert mesh.notes == ()


def test_a_stray_byte_in_a_comment_leaves_names_alone(tmp_path):
    (tmp_path / "a.inp").write_bytes(b"** 20 \xb0C\n" + ABAQUS.encode())
    assert "Träger, links" in read(tmp_path / "a.inp").regions


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("DC2D4", "COH2D4", "type COH2D4"),
        ("*End Part", "*End Part\n*Part, name=Other", "several parts"),
        ("*Heading", "*Include, input=a.inp", "include one another"),
        ("_HOT_S2", "warm", "set 'warm'"),
        (" 31, 2., 1.", " 30, 2., 1.", "node 30 twice"),
        ("*Node\n 10, 0.", "*Node, system=S\n 10, 0.", "SYSTEM=S is not supported"),
        ("*Node\n 10, 0.", "*System\n1, 0, 0\n*Node\n 10, 0.", "SYSTEM is not supported"),
        ("*End Part", "*N Gen\n10, 30\n*End Part", "NGEN is not supported"),
        (" 31, 2., 1.", " 31, <width>, 1.", "PARAMETER <width>"),
        (" 31, 2., 1.", " 31; 2,0; 1,0", "stands for a number"),
        (" 31, 2., 1.", " 31 2. 1.", "need commas"),
        (" 31, 2., 1.", " 31, two, 1.", "'two' stands for a number"),
    ],
)
def test_abaqus_faults(tmp_path, old, new, words):
    (tmp_path / "a.inp").write_text(ABAQUS.replace(old, new), "utf-8")
    with pytest.raises(InputError, match=words):
        read(tmp_path / "a.inp")


def test_cylindrical_nodes_make_a_quarter_ring(tmp_path):
    nodes = "*NODE, SYSTEM=C\n1,1,0,0\n2,2,0,0\n3,2,45,0\n4,1,45,0\n5,2,90,0\n6,1,90,0\n"
    mesh = deck(tmp_path, nodes + "*ELEMENT,TYPE=DC2D4\n1,1,2,3,4\n2,4,3,5,6\n")
    s = np.sqrt(0.5)
    expected = [[0, 1], [0, 2], [s, s], [1, 0], [2 * s, 2 * s], [2, 0]]
    assert np.unique(mesh.geometry.x[:, :2], axis=0) == pytest.approx(np.array(expected))


@pytest.mark.parametrize("line", range(FLAT.count("\n")))
def test_any_line_may_be_in_an_included_file(tmp_path, line):
    lines = FLAT.splitlines(keepends=True)
    (tmp_path / "more").mkdir()
    (tmp_path / "more/outer.txt").write_text("*INCLUDE, INPUT=inner.txt\n")
    (tmp_path / "more/inner.txt").write_text(lines[line])
    lines[line] = "*Incl, input=more\\outer.txt\n"
    mesh = deck(tmp_path, "".join(lines))
    assert (centres(mesh), mesh.notes) == ([{"both": [1, 0.5]}, {}], ())


def test_includes_are_plain_files_and_not_too_many(tmp_path):
    with pytest.raises(InputError, match="There is no file"):
        deck(tmp_path, FLAT + "*INCLUDE, INPUT=.\n")
    for level in range(5):
        (tmp_path / str(level)).write_text(f"*INCLUDE, INPUT={level + 1}\n" * 10)
    (tmp_path / "5").write_text("** nothing\n")
    with pytest.raises(InputError, match="too many"):
        deck(tmp_path, FLAT + "*INCLUDE, INPUT=0\n")


@pytest.mark.parametrize(
    "cards",
    [
        "*SURFACE, NAME=wall, TYPE=NODE\n5\n6\n",
        "*N SET, NS=wall,\nGENERATE\n5, 6\n",
        "*PARAMETER\nk = 1\n*NSET, NSET=wall\n5, 6\n*SOLID SECTION\n1.\n*SOLID SECTION\n1.0\n",
        "*ELEMENT, TYPE=T2D2\n3, 5, 6\n*ELSET, ELSET=e, INTERNAL\n3\n*NSET, NSET=wall, ELSET=e\n",
    ],
)
def test_ways_to_name_a_face(tmp_path, cards):
    mesh = deck(tmp_path, FLAT + cards)
    assert (centres(mesh)[1], mesh.notes) == ({"wall": [2, 0.5]}, ())


def test_reference_points_are_not_the_parts_nodes(tmp_path):
    mesh = deck(tmp_path, ABAQUS.replace("*End Assembly", "*Nset, nset=rp\n10, 11\n*End Assembly"))
    assert (list(mesh.faces), mesh.notes) == (["cold", "hot"], ())


@pytest.mark.parametrize(
    ("cards", "words"),
    [
        ("*Tie, name=t\na, b\n*Equation\n2\n", "'*TIE', '*EQUATION' are not followed"),
        ("*ELSET, ELSET=a, NOVEL\n1\n", "'*ELSET, NOVEL' are not followed"),
        ("*SOLID SECTION\n1.\n*SOLID SECTION\n2.\n", "differ in thickness"),
        ("*SURFACE, NAME=u, COMBINE=UNION\na, b\n", "surface 'u' lists no sides"),
        ("*SURFACE, NAME=u, TYPE=SEGMENTS\nSTART, 0, 0\n", "surface 'u' lists no sides"),
        ("*SURFACE, NAME=u\nboth\n", "surface 'u' names no side"),
        ("*NSET, NSET=corner\n1\n", "'corner' hold no cell or facet"),
        ("*ELSET, ELSET=none\n7\n", "'none' hold no cell or facet"),
    ],
)
def test_what_is_not_followed_is_noted(tmp_path, cards, words):
    (note,) = deck(tmp_path, FLAT + cards).notes
    assert words in note


@pytest.mark.parametrize("source", [FLAT + "*NSET, NSET=a\n2, 5, 6\n", ABAQUS], ids=["flat", "cae"])
def test_a_cut_is_refused_or_noted_unless_it_is_between_whole_cards(tmp_path, source):
    unnoticed = []
    for end in range(1, len(source) - 1):
        try:
            if not any("cut short" in note for note in deck(tmp_path, source[:end]).notes):
                unnoticed.append(source[:end])
        except InputError:
            pass
    whole = FLAT.rstrip() if source.startswith(FLAT) else source.removesuffix("ssembly\n")
    assert all(start.startswith(whole) and "," not in start[len(whole) :] for start in unnoticed)


@pytest.mark.parametrize(
    "cards", ["", "*NSET, NSET=a\n5, 6,\n", "*ELSET, ELSET=a\n2\n", "*SURFACE, NAME=a\n2, S2\n"]
)
def test_a_last_line_that_must_be_whole_needs_no_line_break(tmp_path, cards):
    mesh = deck(tmp_path, (FLAT + cards).rstrip())
    assert (centres(mesh), mesh.notes) == (centres(deck(tmp_path, FLAT + cards)), ())


@pytest.mark.parametrize(
    "source",
    [
        FLAT.replace("\n4,0,1", "\n31,0,1").replace("3,4\n", "3,31\n"),  # 3 may be the start of 31
        FLAT + "*NSET, NSET=a\n1, 4",
        FLAT + "*NSET, NSET=a, GENERATE\n5, 6",
        FLAT.removeprefix(NODES) + NODES,
    ],
)
def test_a_last_line_that_could_go_on_is_noted(tmp_path, source):
    (note,) = deck(tmp_path, source.rstrip()).notes
    assert "a.inp does not end with a line break" in note
