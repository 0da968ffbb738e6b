"""CSV files as people save them."""

import numpy as np
import pytest
from networks import fit_channel

from aloha_env import AlohaError, AlohaWarning, Channel, load_scenario
from aloha_env.channels.table_files import read_channel
from aloha_env.channels.traces import load_trace

CHANNEL = Channel([0.1, 1, 10], [[0.75, 0.25, 0], [0.2, 0.5, 0.3], [0, 0.4, 0.6]])
ROWS = "0.75,0.25,0\n0.2,0.5,0.3\n0,0.4,0.6\n"
LAYOUTS = {
    "gains above": "0.1,1,10\n" + ROWS,
    "gains at the left": "0.1,0.75,0.25,0\n1,0.2,0.5,0.3\n10,0,0.4,0.6\n",
    "with a header": "Gain,to 0,to 1,to 2\n0.1,0.75,0.25,0\n1,0.2,0.5,0.3\n10,0,0.4,0.6\n",
    "gains on both sides": ",0.1,1,10\n0.1,0.75,0.25,0\n1,0.2,0.5,0.3\n10,0,0.4,0.6\n",
    "labelled as in the paper": ",H1,H2,H3\nStates,0.1,1,10\nH1,0.75,0.25,0\nH2,0.2,0.5,0.3\nH3,0,0.4,0.6\n",
    "numbered, in decibels": "state,GAIN (dB),a,b,c\n0,-10,0.75,0.25,0\n1,0,0.2,0.5,0.3\n2,10,0,0.4,0.6\n",
    "numbered header": "gain,0,1,2\n0.1,0.75,0.25,0\n1,0.2,0.5,0.3\n10,0,0.4,0.6\n",
    "with notes": "gain,a,b,c,remark\n0.1,0.75,0.25,0,deep fade\n1,0.2,0.5,0.3,\n10,0,0.4,0.6,2024\n",
    "with unnamed notes": "0.1,1,10\n0.75,0.25,0,bad\n0.2,0.5,0.3\n0,0.4,0.6,good\n",
    "percentages": "gain,0.1,1,10\na,75%,25%,0%\nb,20%,50%,30%\nc,0%,40%,60%\n",
}
HABITS = {
    "clean": lambda text: text.encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "quoted decimal commas": lambda text: "\n".join(
        ",".join(f'"{cell.replace(".", ",")}"' for cell in line.split(",")) for line in text.splitlines()
    ).encode(),
    "title in a code page": lambda text: ("Mesures été 2024, site 3\n\n" + text).encode("cp1252"),
    "empty rows": lambda text: ("\n" + text.replace("\n", "\n,,,\n") + "\n\n").encode(),
    "padding": lambda text: "".join(f", {line.replace(',', ' , ')},,\n" for line in text.splitlines()).encode(),
    "empty columns": lambda text: text.replace(",", ",,").encode(),
    "separator line": lambda text: ("sep=;\n# a comment\n" + text.replace(",", ";")).encode(),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "data.csv"

    return save


@pytest.mark.parametrize("habit", HABITS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_tables_give_the_same_channel_however_they_were_saved(layout, habit, saved):
    assert read_channel(saved(HABITS[habit](LAYOUTS[layout]))) == CHANNEL


def test_spaces_separate_too_and_gains_may_come_from_outside(saved):
    assert read_channel(saved(LAYOUTS["gains above"].replace(",", "  "))) == CHANNEL
    assert read_channel(saved(ROWS), gains=[0.1, 1, 10]) == CHANNEL
    assert read_channel(saved("gain,1,2,3\n" + "".join(f"s,{row}\n" for row in ROWS.split()))).gains.tolist() == [
        1,
        2,
        3,
    ]
    with pytest.raises(AlohaError, match="differ"):
        read_channel(saved(LAYOUTS["gains above"]), gains=[1, 2, 4])


def test_rounded_rows_are_rescaled_with_a_notice(saved):
    with pytest.warns(AlohaWarning, match="line 3 sums to 0.99"):
        channel = read_channel(saved("0.1,1,10\n0.75,0.25,0\n0.33,0.33,0.33\n0,0.4,0.6\n"))
    assert channel.transitions[1] == pytest.approx([1 / 3] * 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ROWS, "line 1: found no gains"),
        ("1,2,3\n" + ROWS, "line 1: found no gains"),
        ("gain,0,1,2\n1,0.75,0.25,0\n2,0.2,0.5,0.3\n3,0,0.4,0.6\n", "line 1: found two different lists"),
        ("0.1,1,10\n0.75,0.25,0\n0.2,0.5\n0,0.4,0.6\n", "line 3: .*different number of cells"),
        ("0.1,1,10\n0.75,0.25,0\n0.2,,0.8\n0,0.4,0.6\n", "line 3: a cell is empty"),
        ("0.1,1,10\n0.75,0.25,0\n0.2,O.5,0.3\n0,0.4,0.6\n", "line 3: 'O.5' is not a number"),
        ("0.1,1,10\n0.75,0.25,0\n0.2,0.5,0.1\n0,0.4,0.6\n", "line 3 sums to 0.8"),
        ("0.1,1,10\n0.75,0.2,0\n0.25,0.5,0.4\n0,0.3,0.6\n", "line 2 sums to 0.95"),
        (
            "0,1;1;1.000\n0,75;0,25;0\n0,2;0,5;0,3\n0;0,4;0,6\n",
            "line 1: '1.000' has a different decimal mark",
        ),
        (",0.1,1,20\n0.1,0.75,0.25,0\n1,0.2,0.5,0.3\n10,0,0.4,0.6\n", "line 1: .*two different lists"),
        (
            "Levels in dB\nx,a,b,c\ngain,3,6,9\n" + "".join(f"s,{row}\n" for row in ROWS.split()),
            "line 1: .*mentions dB",
        ),
        ("0.1,1,10\n" + ROWS + "the end\n", "line 5"),
        ("0.1,1,10\n1,0,0\n0.2,0.5,0.3\n0,0.4,0.6\n", "not irreducible"),
        ("", "is empty"),
        ("just words\n", "no rows of numbers"),
        (b"PK\x03\x04...", "workbook"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_line(text, message, saved):
    with pytest.raises(AlohaError, match=message):
        read_channel(saved(text))


TRACES = {
    "one column": "gain_dB\n-3.5\n0.25\n2\n-11.75\n",
    "two columns": "Time,Gain (dB)\n0,-3.5\n0.001,0.25\n0.002,2\n0.003,-11.75\n",
    "time stamps": "when,gain_db,note\n2024-01-01 10:00,-3.5,a\n2024-01-01 10:01,0.25,b\n10:02,2,c\nx,-11.75,d\n",
}


@pytest.mark.parametrize("habit", HABITS)
@pytest.mark.parametrize("layout", TRACES)
def test_traces_give_the_same_samples_however_they_were_saved(layout, habit, saved):
    trace = load_trace(saved(HABITS[habit](TRACES[layout])))
    assert (trace.samples.tolist(), trace.unit) == ([-3.5, 0.25, 2, -11.75], "db")


def test_options_settle_what_a_trace_leaves_open(saved):
    assert load_trace(saved("Gain, dB\n-3,5\n0,25\n")).samples.tolist() == [-3.5, 0.25]
    path = saved("0,53\n1,20\n2,75\n")
    assert load_trace(path, "linear", decimal=",").samples.tolist() == [0.53, 1.2, 2.75]
    assert load_trace(path, "linear", column=2, decimal=".").samples.tolist() == [53, 20, 75]
    assert load_trace(saved("slot,Power\n0,53\n1,20\n"), "linear", column="power").samples.tolist() == [53, 20]


@pytest.mark.parametrize(
    ("text", "unit", "message"),
    [
        ("0,53\n1,20\n2,75\n", "linear", "line 1: '0,53' could be one number"),
        ("Gain trace, site 3\n0,53\n1,20\n2,75\n", "linear", "line 2: '0,53' could be one number"),
        ("t\tgain\n0\t1,200\n1\t950\n", "linear", "line 2: .*decimals or thousands"),
        ("gain\n1.5\n2.5\n", None, "line 1: nothing says whether"),
        ("gain_db\n1.5\n2.5\n", "linear", "line 1: .*named 'gain_db'"),
        ("1.5\n-2.5\n", "linear", "line 2: .*negative"),
        ("gain\n1.5\nO.5\n2.5\n", "db", "line 3: 'O.5' is not a number"),
        ("gain\nabout 1.5\n2.5\n3.5\n", "db", "line 2: 'about 1.5' is not a number"),
        ("t,gain\n0,1.5\n1,2,5\n2,2.5\n", "db", "line 3: .*more cells"),
        ("a,b\n0.5,1.5\n1.5,2.5\n", "db", "line 1: cannot tell which column"),
    ],
)
def test_a_doubtful_trace_is_refused_with_its_line(text, unit, message, saved):
    with pytest.raises(AlohaError, match=message):
        load_trace(saved(text), unit)


def test_paths_are_relative_to_the_scenario_file(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "table.csv").write_text(LAYOUTS["with a header"])
    trace = np.random.default_rng(0).normal(0, 5, 500)
    np.savetxt(tmp_path / "data" / "trace.csv", trace)
    users = ['"data/table.csv"', "'data\\table.csv'", '{ trace = "data/trace.csv", states = 4, unit = "dB" }']
    (tmp_path / "net.toml").write_text(
        "buffer_size = 2\n" + "".join(f"[[users]]\narrival_rate = 1\nchannel = {u}\n" for u in users)
    )
    channels = [user.channel for user in load_scenario(str(tmp_path / "net.toml")).users]
    assert channels == [CHANNEL, CHANNEL, fit_channel(trace, 4, "db")]
