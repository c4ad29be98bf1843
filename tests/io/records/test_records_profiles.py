"""Readings along a line. All records here are synthetic."""

import pytest

from tfd_fenicsx.errors import InputError

X, U = [-1.5, 0, 0.5, 2.5, 3], [9.5, 7.25, 4.5, 4.25, 1.5]


def table(head, row="{x},{u}", x=X, u=U):
    rows = (row.format(x=a, u=b, n=n) for n, (a, b) in enumerate(zip(x, u, strict=True)))
    return "".join(f"{line}\n" for line in [head, *rows])


@pytest.mark.parametrize(
    "content",
    [
        *(table(f"x,{name}") for name in ("u", "z", "depth", "time", "n")),
        table(""),
        table(",z,c", "{n},{x},{u}"),
        table("Depth (cm),c", x=X[::-1], u=U[::-1]),
        table("c,distance_um", "{u},{x}"),
        table("c,r\nmol/L,mm", "{u},{x}"),
        table("c (mol/L),Weg (mm)", "{u},{x}"),
        table("c,Weg\uff08mm\uff09", "{u},{x}"),
        table("R (ohm),z (m)", "{u},{x}"),
        table("t (h),z,c", "100,{x},{u}"),
        table("date,c,position", "2024-03-01,{u},{x}"),
        table("time,depth,c", "10:00:0{n},{x},{u}"),
    ],
)
def test_the_position_is_found_and_sorted_without_a_note(read, content):
    record = read(content, axis="x", sensors=1)
    assert (record.times.tolist(), record.readings[:, 0].tolist()) == (X, U)
    assert record.notes == () and record.origin is None
    assert "x = -1.5 to 3" in record.description


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (table("No.,z,c", "{n},{x},{u}"), "left out"),
        (table("x,y,z,c", "0,0,{x},{u}"), "left out"),
    ],
)
def test_a_choice_is_noted(read, content, note):
    record = read(content, axis="x", sensors=1)
    assert (record.times.tolist(), record.readings[:, 0].tolist()) == (X, U)
    assert note in record.notes[0]


def test_a_first_column_of_another_name_is_the_position_if_it_is_evenly_spaced(read):
    record = read(table("s,c", x=range(0, 50, 10)), axis="x")
    assert record.readings[:, 0].tolist() == U and "as the position" in record.notes[0]


FRACTIONS = [0.01, 0.05, 0.4, 0.9, 0.99]


@pytest.mark.parametrize("head", ["X,dis", "X,Weg", "c,Weg", "", "X,s (um)", "z,depth"])
def test_a_mole_fraction_is_not_taken_for_the_position(read, head):
    content = table(head, "{u},{x}", range(0, 250, 50), FRACTIONS)
    with pytest.raises(InputError, match=r"which column holds the position.*columns = "):
        read(content, axis="x")
    assert read(content, axis="x", columns=[2, 1]).readings[:, 0].tolist() == FRACTIONS


@pytest.mark.parametrize("columns", [None, ["x", "c"]])
@pytest.mark.parametrize("times", [(10, 20), ("2024-03-01", "2024-03-02")])
def test_profiles_at_several_times_need_where(read, times, columns):
    content = "t,x,c\n" + "".join(f"{t},{x},{n}.{x}\n" for n, t in enumerate(times) for x in "12")
    with pytest.raises(InputError, match=f'several times.*where = {{ t = "?{times[0]}'):
        read(content, axis="x", columns=columns)
    record = read(content, axis="x", columns=columns, where={"t": times[1]})
    assert (record.times.tolist(), record.readings.tolist()) == ([1, 2], [[1.1], [1.2]])


def test_replicates_large_positions_and_a_spacing(read):
    record = read("x,c\n45001,1\n45001,2\n45000,3\n", axis="x")
    assert (record.readings[:, 0].tolist(), record.order.tolist()) == ([3, 1, 2], [2, 0, 1])
    assert record.notes == () and "at 2 positions" in record.description
    spaced = read("c\n1.5\n2.5\n3.5\n", axis="x", interval=0.5)
    assert (spaced.times.tolist(), spaced.columns) == ([0, 0.5, 1], ("x", "c"))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("x,c\n0,1\n,2\n2,3\n", {}, "line 3: no position"),
        ("x,c\n1,1\n1,2\n", {}, "two different positions"),
        ("c\n1.5\n2.5\n3.5\n", {}, "spacing"),
        (table("s,c"), {}, "which column holds the position"),
        (table("t,c"), {}, "which column holds the position"),
        (table("x,c"), {"interval": 1}, "no position column"),
        (table("t,c", "10:00:0{n},{u}"), {"columns": [1, 2]}, "holds times, not positions"),
        (table("x,c"), {"axis": "y"}, "axis cannot"),
    ],
)
def test_refused(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **{"axis": "x", **options})
