import csv
import io

import pytest

from glbstream.events import Assignment
from glbstream.traces import CsvWriter


def written(*assignments):
    file = io.StringIO(newline="")
    writer = CsvWriter(file)
    for assignment in assignments:
        writer.write(assignment)
    return file.getvalue()


def test_a_row_for_each_machine_loaded():
    assert written(
        Assignment(-7, "default", 0, 3, {"a": 1.5}, 0, machine="a", phase="greedy"),
        Assignment("g,1", "eu", 1, 4, {"a": 2.0, "b": 4.0}, 1, option=0),
    ).splitlines() == [
        "id,pool,seq,offset,machine,option,load,epoch,phase",
        "-7,default,0,3,a,,1.5,0,greedy",
        '"g,1",eu,1,4,a,0,2.0,1,',
        '"g,1",eu,1,4,b,0,4.0,1,',
    ]


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1+1", "@SUM(1)", "\tx", "\rx", " =1"])
def test_no_cell_is_a_formula(name):
    text = written(Assignment(name, name, 0, 0, {name: 1.0}, 0))
    [row] = csv.DictReader(io.StringIO(text, newline=""))
    assert row["id"] == row["pool"] == row["machine"] == "'" + name


def test_no_formula_appears_where_semicolons_split_cells():
    assert "a;'=1" in written(Assignment("a;=1", "p", 0, 0, {"m": 1.0}, 0))
