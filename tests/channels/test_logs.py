"""Signal logs as people publish them. The values are invented."""

import gzip
import itertools
import json
import re
import tomllib

import numpy as np
import pandas
import pytest
from hypothesis import given, strategies as st
from networks import FOUR, fit_channel

from aloha_env import AlohaError, AlohaWarning
from aloha_env.channels.fitting import autocorrelation, rescaled
from aloha_env.channels.specs import channel_from_spec
from aloha_env.channels.traces import load_trace

RSSI = np.round(np.convolve(np.random.default_rng(3).normal(0, 3, 122), np.ones(3), "valid") - 90).astype(int).tolist()
CLEAN = fit_channel(RSSI, 2, "db", mean_gain=1)
WITH_GAP = fit_channel([*RSSI[:40], np.nan, *RSSI[40:]], 2, "db", mean_gain=1)


def lines(template, values=RSSI):
    return "".join(template.format(i=i, x=x, m=i // 60, s=i % 60) + "\n" for i, x in enumerate(values))


def with_marker(marker):
    return [*RSSI[:40], marker, *RSSI[40:]]


@pytest.fixture
def read(tmp_path):
    def channel(text, slot_seconds=1.0, **keys):
        (tmp_path / "log.csv").write_text(text, encoding="utf-8")
        keys = {key: value for key, value in {"states": 2, "mean_gain": 1, **keys}.items() if value is not None}
        return channel_from_spec({"trace": "log.csv", **keys}, tmp_path, slot_seconds)

    return channel


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("#,5G_RSRP,# of cells\n" + lines("{i},{x},3"), {}),
        ("# time rssi_dbm\n" + lines("{i} {x}"), {}),
        ("time, rssi_dbm\n" + lines("2031-05-06 08:{m:02}:{s:02}, {x}"), {}),
        ("Timestamp,RSRP\n" + lines("2031.05.06_08.{m:02}.{s:02},{x}"), {}),
        ("n,rssi_dbm,note\n" + lines("{i},{x},").replace(",\n", ',"door, open"\n', 1), {}),
        ("n,rssi_dbm,note\n" + lines("{i},{x}").replace("\n", ",moved, again\n", 1), {}),
        ("n,rssi_dbm,note\n" + lines("{i},{x},a").replace(",a\n", ',"door\nopen"\n', 2), {}),
        ("tx,rssi_dbm\n" + lines("14,{x}").replace("14", "about 14", 1), {}),
        ("Other,Rssi Dbm\n" + lines("1,{x}"), {"column": "rssi_dbm"}),
        ("time,rssi\n" + "".join(f"{45413.5 + i / 86400:.9f},{x}\n" for i, x in enumerate(RSSI)), {}),
        (lines("Link 7 level: {x}"), {"column": 4, "unit": "dBm"}),
        ("n,,level,other\n" + lines("{i},,{x},1"), {"column": 3, "unit": "db"}),
        ("level\n" + lines("{x} dBm"), {}),
        ("Frequency,868\nSpreading,7\nn,rssi\n" + lines("{i},{x}"), {}),
        ("n,level\n-,dBm\n" + lines("{i},{x}"), {}),
        ("path_loss_db\n" + lines("{x}", [-x for x in RSSI]), {"unit": "loss_db"}),
        ("node;rssi\n" + lines("07;{x},0\n8;-50,5"), {"where": {"Node": 7}}),
        ("t,mac,rssi\n" + lines("{i},a:1,{x}\n{i},b:2,-50"), {"where": {"mac": ["A:1"]}}),
    ],
)
def test_these_are_read_without_a_word(text, keys, read):
    assert read(text, **keys).gains == pytest.approx(CLEAN.gains)
    assert read(text, **keys).transitions == pytest.approx(CLEAN.transitions)


@pytest.mark.parametrize("marker", ["-", "NaN", "N/A", "", "null", "-inf"])
def test_a_gap_is_counted_and_no_transition_crosses_it(marker, read):
    text = "n,rssi_dbm\n" + lines("{i},{x}", with_marker(marker))
    with pytest.warns(AlohaWarning, match=r"1 reading.* missing, the first on line 42"):
        assert read(text) == WITH_GAP != CLEAN
    assert read(text, missing=[marker]) == WITH_GAP


@pytest.mark.parametrize("marker", [100, 0, -200, 2147483647, -999, "lost"])
def test_a_marker_is_named_with_its_line_and_its_key(marker, read):
    text, message = "rssi_dbm\n" + lines("{x}", with_marker(marker)), rf'line 42.*missing = \["?{marker}"?\]'
    with (
        pytest.warns(AlohaWarning, match=message)
        if marker in (100, 0, -200)
        else pytest.raises(AlohaError, match=message)
    ):
        read(text)
    assert read(text, missing=[marker]) == WITH_GAP


@pytest.mark.parametrize(
    ("text", "keys", "message", "expected"),
    [
        ("n,rssi\n" + lines("{i},{x}") + "Average,-90.2\nEnd of log\n", {}, "from line 122 on.*footer", CLEAN),
        (
            "time,rssi\n" + "".join(f"{i + 9 * (i >= 40)},{x}\n" for i, x in enumerate(RSSI)),
            {},
            "time jumps 1 time",
            WITH_GAP,
        ),
        ("n,rssi\n" + lines("{i},{x}", with_marker("rssi")), {}, "line 42", WITH_GAP),
        ("rssi\n" + lines("{x}", with_marker("")), {}, r'line 42.*missing = \[""\]', CLEAN),
        ("antenna_gain_db,rssi_dbm\n" + lines("{m},{x}"), {}, "'rssi_dbm', and not 'antenna_gain_db'", CLEAN),
        ("n,,level\n" + lines("{i},,{x}"), {"column": 2, "unit": "db"}, "set column = 3", CLEAN),
        ("time_ms,rssi\n" + lines("{i}00,{x}"), {}, "sample_seconds = 0.1", CLEAN),
        ("rssi_dbm\n" + lines("{x}"), {"mean_gain": None}, "mean_gain = 1.*noise_dbm", None),
    ],
)
def test_what_is_doubtful_loads_with_a_notice(text, keys, message, expected, read):
    with pytest.warns(AlohaWarning, match=message):
        channel = read(text, **keys)
    assert expected in (None, channel)


def test_noise_sets_the_scale_and_bad_keys_are_named(read):
    text = "device,rssi_dbm\n" + lines("A,{x}")
    assert read(text, mean_gain=None, noise_dbm=-100).gains == pytest.approx(
        fit_channel(np.add(RSSI, 100), 2, "db").gains
    )
    assert read("rssi\n" + lines("{x}", with_marker("")), missing="") == WITH_GAP
    for keys, message in (
        ({"noise_dbm": -100}, "Keep one"),
        ({"where": {"device": "B"}}, r"match `where`.*\['A'\]"),
        ({"where": {"devise": "A"}}, "the columns are 'device'"),
        ({"where": "A"}, "must be a table"),
        ({"sample_seconds": 0}, "sample_seconds"),
    ):
        with pytest.raises(AlohaError, match=message):
            read(text, **keys)


def test_a_long_log_is_read_in_chunks_with_the_right_line_numbers(read):
    values = np.resize(RSSI, 1_300_000).astype(object)
    values[1_200_000] = "-"
    with pytest.warns(AlohaWarning, match="line 1200002"):
        channel = read("rssi_dbm\n" + "\n".join(map(str, values)))
    values[1_200_000] = np.nan
    assert channel == fit_channel(values.astype(float), 2, "db", 1)


@given(st.lists(st.integers(1, 400), min_size=3, max_size=6), st.integers(2, 3))
def test_ties_get_the_most_even_split(counts, states):
    counts = [max(counts) * 9, *counts]  # so many at the lowest level that plain quantiles fail
    trace = np.random.default_rng(0).permutation(np.repeat(np.arange(1.0, len(counts) + 1), np.multiply(counts, 5)))
    channel, sums = fit_channel(trace, states, "linear"), np.cumsum([0, *counts]) / sum(counts)
    splits = [np.diff(sums[[0, *cuts, -1]]) for cuts in itertools.combinations(range(1, len(counts)), states - 1)]
    assert (channel.stationary**2).sum() == pytest.approx(min((split**2).sum() for split in splits), abs=0.03)


@pytest.mark.parametrize("steps", [0.001, 0.3, 2, 2.5])
def test_rescaling_keeps_the_distribution_and_the_correlation_time_of_a_sampled_process(steps):
    """A Gauss-Markov process in dB, whose states are no Markov chain."""
    from scipy.signal import lfilter

    trace = lfilter([1], [1, -np.exp(-1 / 5)], np.random.default_rng(0).normal(size=400_000))
    fitted = fit_channel(trace, 12, "db")
    channel, lag = rescaled(fitted, steps), round(5 / steps)
    assert channel.stationary == pytest.approx(fitted.stationary, abs=1e-8)
    own = autocorrelation(channel, np.linalg.matrix_power(channel.transitions, lag))
    assert own == pytest.approx(
        autocorrelation(fitted, np.linalg.matrix_power(fitted.transitions, round(lag * steps))), abs=0.01
    )
    assert own == pytest.approx(np.exp(-lag * steps / 5), abs=0.05)


def test_rescaling_undoes_sampling_a_chain_seldom(read):
    slow = rescaled(FOUR, 0.01)
    assert rescaled(rescaled(slow, 50), 1 / 50).transitions == pytest.approx(slow.transitions, abs=1e-9)
    assert read("rssi\n" + lines("{x}"), 0.001, sample_seconds=1) == rescaled(CLEAN, 0.001)
    with pytest.warns(AlohaWarning, match="uncorrelated"):
        rescaled(fit_channel(np.tile([1.0, 2.0], 50), 2, "linear"), 0.1)


def test_the_command_shows_what_was_understood_and_a_poor_fit(tmp_path, cli):
    rhythm = np.round(10 * np.sin(np.arange(2000) / 3) - 80, 1).tolist()
    (tmp_path / "log.csv").write_text("id,rssi\n" + lines("a,{x}\nb,0", [*rhythm[:9], 100, *rhythm[9:]]))
    flags = ["--missing", 100, "--where", "id=a", "--mean-gain", 1, "--out", tmp_path]
    result = cli("trace", tmp_path / "log.csv", *flags)
    assert "fits poorly" in result.stderr
    (tmp_path / "net.toml").write_text(
        "buffer_size = 2\n[[users]]\narrival_rate = 1\n" + result.stdout.rpartition("log: ")[2]
    )
    (report,) = json.loads(cli("trace", tmp_path / "net.toml", "--out", tmp_path, "--json").stdout)["traces"]
    assert (report["column"], report["unit"], report["samples_used"], report["gaps"]) == ("rssi", "db", 2000, 1)
    assert report["samples_skipped"] == {"missing": 1, "not matching where": 2001, "empty": 0, "footer": 0}
    assert min(report["autocorrelation"]["measured"]) < -0.9 < min(report["autocorrelation"]["fitted"])
    assert (tmp_path / "trace.png").read_bytes().startswith(b"\x89PNG")


def test_a_device_is_found_in_a_file_from_a_windows_spreadsheet(tmp_path):
    (tmp_path / "log.csv").write_text("room;rssi\n" + lines("Küche;{x}\nBad;-50"), encoding="cp1252")
    spec = {"trace": "log.csv", "states": 2, "mean_gain": 1, "where": {"room": "Küche"}}
    assert channel_from_spec(spec, tmp_path, 1.0) == CLEAN


TIMES = pandas.date_range("2031-04-01 20:00", periods=len(RSSI), freq="10min")
SWAPPED = [*range(30), 31, 30, *range(32, len(RSSI))]


def timed(header, cell, order=None):
    return header + "".join(f"{cell(TIMES[i], i)},{RSSI[i]}\n" for i in order or range(len(RSSI)))


@pytest.mark.parametrize(
    "text",
    [
        timed("time,rssi\n", lambda time, _: time, reversed(range(len(RSSI)))),
        timed("time,rssi\n", lambda time, _: time, reversed(SWAPPED)),
        timed("time,rssi\n", lambda time, _: time, SWAPPED),
        timed("time,rssi\n", lambda time, _: f"{time:%d/%m/%Y %H:%M}"),
        timed("time,rssi\n", lambda time, _: f"{time:%m/%d/%Y %H:%M}"),
        timed("time,rssi\n", lambda time, i: f"{47000 + i / 144:.8f}"),
        timed("Date,Timestamp,rssi\n", lambda time, i: f"{TIMES[0 if i == 1 else i]},{i * 600_000_000 % 2**32}"),
        "".join(json.dumps({"time": str(t), "rx": {"rssi": x}}) + "\n" for t, x in zip(TIMES, RSSI, strict=True)),
    ],
    ids=["newest first", "and a swap", "a swap", "day first", "month first", "days", "a counter too", "JSON lines"],
)
def test_the_clock_is_understood(text, read):
    assert read(text, 600.0) == CLEAN
    with pytest.warns(AlohaWarning, match=r"by the column '(time|Date)' the samples are 600 s apart"):
        read(text)


def test_a_key_chooses_the_clock_and_a_pause_shows_in_either_order(read):
    text = timed("time,uptime,rssi\n", lambda time, i: f"{time},{i + 9 * (i >= 40)}", reversed(range(len(RSSI))))
    with pytest.warns(AlohaWarning, match="jumps 1 time.*'uptime'"):
        assert read(text, clock="uptime") == WITH_GAP
    with pytest.raises(AlohaError, match="holds no times"):
        read("note,rssi\n" + lines("a,{x}"), clock="note")


def test_glitches_are_named_and_a_range_leaves_them_out(read):
    text = "rssi_dbm\n" + lines("{x}", [*RSSI[:40], 12, 31, 48, 66, 83, *RSSI[40:]])
    with pytest.warns(AlohaWarning, match=r"5 reading.*above 0 dBm.*12 on line 42.*83 on line 46.*valid = \[-200, 0\]"):
        read(text)
    assert read(text, valid=[-200, 0]) == WITH_GAP
    with pytest.raises(AlohaError, match="The end of valid"):
        read(text, valid=[0, -200])


def test_gzip_is_read_within_the_limit_and_too_few_names_are_counted(tmp_path, read, monkeypatch):
    (tmp_path / "log.gz").write_bytes(gzip.compress(("rssi_dbm\n" + lines("{x}")).encode()))
    assert channel_from_spec({"trace": "log.gz", "states": 2, "mean_gain": 1}, tmp_path, 1.0) == CLEAN
    with pytest.raises(AlohaError, match="are 3, but this line has only 2 names"):
        read("step rssi_dbm\n" + lines("{i} {x} 0"))
    monkeypatch.setattr("aloha_env.support.limits.TEXT_FILE_BYTES", 400)
    with pytest.raises(AlohaError, match="unpacks to over 400 bytes"):
        channel_from_spec({"trace": "log.gz", "states": 2}, tmp_path, 1.0)


def loaded(tmp_path, text, **keys):
    (tmp_path / "log.txt").write_text(text)
    return load_trace(tmp_path / "log.txt", **keys)


@pytest.mark.parametrize("template", ["Node {}: {}", "{} {}"])
def test_interleaved_senders_are_named_and_one_can_be_picked(template, tmp_path):
    text = "".join(template.format("ABC"[i % 3], x) + "\n" for i, x in enumerate(RSSI))
    with pytest.raises(AlohaError, match=r"'A:?', 'B:?', 'C:?'. To keep one, set where"):
        loaded(tmp_path, text, unit="dbm")
    column = str(len(template.split()) - 1)
    assert loaded(tmp_path, text, unit="dbm", where={column: "B"}).samples.tolist() == RSSI[1::3]


def test_a_list_of_gateways_gives_a_row_for_each(tmp_path):
    heard = [[{"gateway": "roof", "rssi": x}, {"gateway": "hill", "rssi": x - 20}] for x in RSSI]
    text = "".join(json.dumps({"tags": ["a"], "rx": own[:: (-1) ** i]}) + "\n" for i, own in enumerate(heard))
    with pytest.raises(AlohaError, match="'hill', 'roof'"):
        loaded(tmp_path, text)
    for key in ("gateway", "rx.gateway"):
        assert loaded(tmp_path, text, where={key: "roof"}).samples.tolist() == RSSI


def test_the_pauses_of_a_clock_without_a_name_are_gaps(tmp_path):
    text = "".join(f"{i / 2 + 30 * (i >= 40)},ok,{x}\n" for i, x in enumerate(RSSI))
    with pytest.warns(AlohaWarning, match="jumps 1 time.*0.5 s, by column 1"):
        np.testing.assert_equal(loaded(tmp_path, text, column=3, unit="dbm").samples, with_marker(np.nan))


@pytest.mark.parametrize("lost", [0.3, 0.5, 0.7])
def test_the_period_is_the_senders_however_many_samples_were_lost(lost, tmp_path):
    random = np.random.default_rng(0)
    beats = random.geometric(1 - lost, len(RSSI)).cumsum()
    times = 300 * beats + random.uniform(-15, 15, len(RSSI))
    with pytest.warns(AlohaWarning, match="the time jumps"):
        trace = loaded(tmp_path, "seconds,rssi\n" + "".join(f"{t},{x}\n" for t, x in zip(times, RSSI, strict=True)))
    assert trace.logged_seconds == pytest.approx(300, rel=0.01)
    assert trace.gaps == np.count_nonzero(np.diff(beats) > 1)


@pytest.mark.parametrize("empty", [1, 3])
def test_a_header_is_found_above_rows_without_a_reading(empty, tmp_path):
    with pytest.warns(AlohaWarning, match=f"{empty} reading.s. are missing, the first on line 2"):
        trace = loaded(tmp_path, "sensor,rssi_dbm\n" + "door,\n" * empty + lines("door,{x}"))
    assert (trace.unit, trace.skipped["missing"], trace.samples[empty:].tolist()) == ("dbm", empty, RSSI)


def test_every_column_that_tells_links_apart_is_named_with_its_true_count(tmp_path):
    """The log's ends, which give its layout, hold only some of the radios."""
    random = np.random.default_rng(0)
    radios = np.repeat(np.arange(12), 300)
    masts, coins = random.integers(3, size=(2, len(radios)))
    table = {"node": radios, "b": masts, "c": coins, "d": np.arange(len(radios)) % 5}
    text = pandas.DataFrame(table | {"rssi": random.normal(-80 - 4 * masts, 3).round()}).to_csv(index=False)
    with pytest.warns(AlohaWarning, match="'node' has 12 values"), pytest.raises(AlohaError, match="'b' has 3 values"):
        loaded(tmp_path, text)
    assert len(loaded(tmp_path, text, where={"node": 7, "b": [0, 1, 2]}).samples) == 300


@pytest.mark.parametrize(("name", "rows"), [("device", "A,{x}\nB,{x}"), ("room", "hall,{x}\nloft,-70")])
def test_links_that_take_turns_are_refused_with_advice_that_works(name, rows, read):
    text = f"{name},rssi\n" + lines(rows)
    with pytest.raises(AlohaError) as refusal:
        read(text)
    assert read(text, **tomllib.loads(re.search(r"where = {.*}", str(refusal.value))[0])) == CLEAN


def test_a_device_whose_name_looks_like_a_number_is_found(tmp_path):
    text = "device,rssi\n" + lines("007,{x}\n7,-50")
    assert loaded(tmp_path, text, where={"device": "007"}).samples.tolist() == RSSI


def test_many_impossible_readings_get_the_notice_too(tmp_path):
    with pytest.warns(AlohaWarning, match=r"40 reading.*valid"):
        loaded(tmp_path, "rssi_dbm\n" + lines("{x}", [*RSSI, *range(-70, 41)]))


def test_a_packet_that_is_sent_twice_does_not_shorten_the_period(tmp_path):
    times = sorted([*range(0, 600 * 90, 600), *range(3, 600 * 90, 1800)])
    text = "seconds,rssi\n" + "".join(f"{time},{x}\n" for time, x in zip(times, RSSI, strict=True))
    assert loaded(tmp_path, text).logged_seconds == pytest.approx(600, rel=0.01)


@pytest.mark.parametrize("indent", [None, 2])
def test_a_json_array_opens_alone_or_under_a_key(indent, tmp_path):
    rows = [{"time": i, "rx": {"rssi": x}} for i, x in enumerate(RSSI)]
    for document in (rows, {"tags": ["a"], "data": rows}):
        assert loaded(tmp_path, json.dumps(document, indent=indent)).samples.tolist() == RSSI


def test_the_report_states_what_it_assumed_also_without_a_clock(tmp_path, cli):
    (tmp_path / "log.csv").write_text("rssi_dbm\n" + lines("{x}"))
    printed = " ".join(cli("trace", tmp_path / "log.csv", "--mean-gain", 1, "--out", tmp_path).stdout.split())
    assert re.search(r"rssi_dbm.*dbm.*No clock.*0\.001 s.*one link", printed)


@pytest.mark.parametrize("row", ["{i},\u2212{x} dBm", "{i},-{x}\u00a0dBm"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_valid_unicode_is_never_read_as_another_encoding(row, encoding, tmp_path):
    (tmp_path / "log.csv").write_text("time,rssi\n" + lines(row, np.abs(RSSI)), encoding)
    assert load_trace(tmp_path / "log.csv").samples.tolist() == RSSI


def test_a_loss_is_refused_until_its_direction_is_given(read):
    text = "path_loss_db\n" + lines("{x}", np.abs(RSSI))
    with pytest.raises(AlohaError, match='unit = "loss_db"'):
        read(text)
    assert read(text, unit="loss_db") == CLEAN


def test_measurements_beside_the_signal_are_no_links(tmp_path):
    rows = "".join(f"{i},{x},{i // 20 * 10},{20 + i // 40}\n" for i, x in enumerate(np.sort(RSSI)))
    (tmp_path / "log.csv").write_text("time,rssi_dbm,speed,temperature\n" + rows)
    assert len(load_trace(tmp_path / "log.csv").samples) == len(RSSI)


def test_advice_on_a_stray_character_works_as_typed(tmp_path):
    (tmp_path / "log.csv").write_text("rssi_dbm\n" + lines("{x}", with_marker("\x13")))
    with pytest.raises(AlohaError) as refusal:
        load_trace(tmp_path / "log.csv")
    advice = tomllib.loads(re.search(r"missing = \[.*\]", str(refusal.value))[0])
    assert load_trace(tmp_path / "log.csv", **advice).gaps == 1


@pytest.mark.parametrize(
    ("seconds", "period"), [(np.arange(120) // 2, 0.5), ((np.arange(120) + 0.3 * np.sin(np.arange(120))) // 1, 1)]
)
def test_a_clock_in_whole_seconds_gives_the_true_period_and_no_gap(seconds, period, tmp_path):
    rows = "".join(f"{1930000000 + second:.0f},{x}\n" for second, x in zip(seconds, RSSI, strict=True))
    (tmp_path / "log.csv").write_text("time,rssi_dbm\n" + rows)
    trace = load_trace(tmp_path / "log.csv")
    assert (trace.logged_seconds, trace.gaps) == (pytest.approx(period, rel=0.01), 0)
