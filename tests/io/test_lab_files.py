"""Plate maps and vendors' files as labs have them."""

import struct
import subprocess
import sys
from pathlib import Path

import openpyxl
import pytest

import spikelatent as sl

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def saved(tmp_path, text, name="file.csv"):
    (tmp_path / name).write_text(text.replace("|", "\n"), "utf-8")
    return tmp_path / name


@pytest.mark.parametrize(
    ("text", "column", "expected"),
    [
        ("Well,Drug,Dose|B1,x,30 NM|B2,x,3 \u00b5mol/L|B3,x,0", "dose", [0.03, 3, 0]),
        ("Well,Treatment,Conc. [nM]|B1,x,5|B2,x,50", "dose_unit", ["nM", "nM"]),
        ("Well,Treatment,Excluded|B1,x,fungus|B2,x,no|B3,x,", "active", [False, True, True]),
        ("Well,Treatment,Include|B1,x,yes|B2,x,", "active", [True, False]),
        ("Well,Treatment|B1,Apv|B2,APV", "treatment", ["Apv", "Apv"]),
        ("Well,Treatment,Dose|B1,x,1|B2,,10|B3,,", "treatment", ["x", "x", ""]),
        ("Row,Col,Treatment|2,01,x|2,02,y", "treatment", ["x", "y"]),
        ("Well,Treatment,Dose|B1,x,1|B2,y,2|Total,,3||Fed on Monday, and again on Friday", "treatment", ["x", "y"]),
        (",,Layout,,|,,01,02,03|,B,x,y,z", "treatment", ["x", "y", "z"]),
        ("Drug,1,2,3,,Dose (nM),1,2,3|B,x,y,z,,B,4,5,6", "dose", [4, 5, 6]),
        ("Treatment|,1,2,3|B,x,y,z||Genotype|,1,2,3|B,wt,wt,ko", "genotype", ["wt", "wt", "ko"]),
    ],
)
def test_maps(tmp_path, text, column, expected):
    found = sl.read_plate_map(saved(tmp_path, text))[column]
    assert found.to_dict() == {f"B{index + 1}": value for index, value in enumerate(expected)}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Well;Dose|A1;1.250|A2;0,5", "may mark thousands"),
        ("Well,Treatment|A1,x|A0,y", "'A0' is not a well"),
        ("Barcode,Well,Treatment|P1,A1,x|P10,A1,y", "lists the plates P1, P10"),
        (",1,2,3|A,x,y,z||,1,2,3|A,1,2,5", "a title of its own"),
    ],
)
def test_maps_that_cannot_be_guessed(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        sl.read_plate_map(saved(tmp_path, text))


def test_logs_of_several_plates_and_merged_cells(tmp_path):
    log = saved(tmp_path, "Date,Plate,Well,Drug|0105,P1,A1,a|0105,P1,A2,a|0301,P1,A1,b|0301,P1,A2,b|0301,P10,A1,c")
    assert [sl.read_plate_map(log, plate=name)["treatment"]["A1"] for name in ("P10", "run_0301_P1.spk")] == ["c", "b"]
    with pytest.warns(UserWarning, match="each date of 0105, 0301"):
        assert sl.read_plate_map(log, plate="P1")["treatment"]["A1"] == "a"
    book = openpyxl.Workbook()
    for row in ([None, 1, 2, 3], ["A", "x", None, "y"], ["B", None, None, "z"]):
        book.active.append(row)
    book.active.merge_cells("B2:C3")
    book.save(tmp_path / "map.xlsx")
    assert sl.read_plate_map(tmp_path / "map.xlsx")["treatment"].tolist() == list("xxyxxz")


def counts(plate):
    return {str(unit): n for unit, n in plate.sorting.count_num_spikes_per_unit().items() if n}


def test_wide_tables_moved_columns_and_other_exports(tmp_path):
    assert counts(sl.read_plate(saved(tmp_path, "B1_11,C2_21|0.5,0.25|0.75,"))) == {"B1_11": 2, "C2_21": 1}
    moved = sl.read_plate(saved(tmp_path, "Investigator,,Electrode,Time (s)|Plate Type,MEA 48,A1_11,0.5"))
    assert counts(moved) == {"A1_11": 1} and moved.get_num_channels() == 768
    for text, message in [
        ("Investigator,,Time (s),Well,Size (spikes),Duration (s)|,,0.5,A1,80,0.3", "list of bursts"),
        ("File Type,24-well||Well Averages,A1,A2|Number of Spikes,1,2", "neural metrics"),
        ("well,unit,time_s|A1,1,0.5|Total,1,0.5|A2,1,0.7", "looks like a summary"),
    ]:
        with pytest.raises(ValueError, match=message):
            sl.read_plate(saved(tmp_path, text))


def test_multiwell_export(tmp_path):
    text = "Channel Label,Well Label,Compound Name,Dose [pM],Dose Label,Timestamp [\u00b5s]"
    text += "|21,A1,x,0,Control,500000|43,D6,y,2000000,high,1500000"
    plate = sl.read_plate(saved(tmp_path, text))
    assert counts(plate) == {"A1_21": 1, "D6_43": 1} and plate.get_num_channels() == 24 * 12
    assert plate.get_total_duration() == pytest.approx(1.5, abs=1e-4)
    assert sl.well_table(plate).loc["D6", ["treatment", "dose", "dose_unit", "control"]].tolist() == [
        "y",
        2,
        "uM",
        False,
    ]
    phases = saved(tmp_path, text + "|21,A1,x,1000,low,100")
    with pytest.raises(ValueError, match="dose_label="):
        sl.read_plate(phases)
    assert counts(sl.read_plate(phases, dose_label="low")) == {"A1_21": 1}


def spk_bytes():
    """Six wells of two electrodes, the last one switched off; three spikes; and a treatment for A2."""

    def text(words):
        return struct.pack("<I", len(words)) + words.encode()

    places = [(column, row, 1, electrode) for row in (1, 2) for column in (1, 2, 3) for electrode in (1, 2)]
    channels = struct.pack("<II", 0, 12) + b"".join(
        struct.pack("<6B2x", *place, 1, index) for index, place in enumerate(places)
    )
    header = (
        struct.pack("<4Hdd5I56xd", 1, 1, 1, 0, 12_500, 1, 1, 1, 2, 0, 30, 10.0)
        + text("")
        + text("Plate Serial Number,12-3456")
    )
    listed = struct.pack("<I11H", 11, *range(256, 267))
    header += struct.pack("<qq4x", 1024 + len(channels) + len(header) + 20 + len(listed), 0) + listed
    spikes = b"".join(
        struct.pack("<qBBi20x", frame, channel, 1, 10) for frame, channel in ((1240, 0), (12_490, 3), (24_990, 3))
    )
    tag = struct.pack("<H34x4BB3x", 1, 2, 1, 0, 0, 1) + text("TTX") + text("") + struct.pack("<db", 50, -9) + text("M")
    entries = {2: channels, 7: header, 4: spikes, 6: tag}
    slots = [kind << 56 | len(entry) for kind, entry in entries.items()] + [0] * 119
    return b"AxionBio" + struct.pack("<3HQIQ123Q6x", 0, 1, 3, 0, 600, 1024, *slots) + b"".join(entries.values())


def test_spk(tmp_path):
    (tmp_path / "plate.spk").write_bytes(spk_bytes())
    plate = sl.read_plate(tmp_path / "plate.spk")
    assert counts(plate) == {"A1_11": 1, "A2_12": 2} and plate.get_total_duration() == 10
    assert plate.sorting.get_unit_spike_train("A2_12").tolist() == [12_500, 25_000]
    assert sl.well_table(plate).loc["A2", ["treatment", "dose", "dose_unit"]].tolist() == ["TTX", 50, "nM"]
    assert plate.channel_ids[plate.get_recording_property("switched_off")].tolist() == ["B3_12"]


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on memory")
def test_damaged_files_give_a_result_or_a_clear_error():
    ran = subprocess.run(
        [sys.executable, "-m", "tests.fuzzing", "660", "0"],
        capture_output=True,
        text=True,
        cwd=Path(__file__).parents[2],
    )
    assert ran.returncode == 0, ran.stdout + ran.stderr


def test_real_vendor_files(data):
    plate = sl.read_plate(data / "vendor_files/axion_48well.spk")
    assert (sum(counts(plate).values()), len(counts(plate)), plate.get_total_duration()) == (36_792, 217, 610)
    assert len(sl.well_table(sl.read_plate(data / "vendor_files/mcs_24well_spikes.csv"))) == 24
    assert len(sl.read_plate_map(data / "vendor_files/plate_log_four_plates.csv", plate="MW1007-26")) == 48
