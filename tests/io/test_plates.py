import gzip
import unicodedata

import h5py
import numpy as np
import pandas as pd
import probeinterface as pi
import pytest
import spikeinterface.core as si

import spikelatent as sl

SPIKE_LIST = """\
Investigator,Zoë,Time (s),Electrode,Amplitude (mV)
   Sampling Frequency,12.5 kHz,0.08,A1_11,0.1
   Plate Type,CytoView MEA 24,1.52,B2_43,0.1
   Actual File Section Run,0s to 0m10s,9.6,A1_11,0.1
   Threshold,6

Well Information
Well,A1,A2,B2
Active,TRUE,FALSE,TRUE
Treatment,control ,,drug
Concentration,,,5 µM
"""
SAVED_AS = {
    "clean": lambda text: text.encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "title": lambda text: ("My plate\n\n" + text).encode(),
    "empty rows": lambda text: text.replace("0.1\n", "0.1\n\n,,,,\n").encode(),
    "spelling": lambda text: text.replace("A1", " a01").replace("Time (s)", "TIME (S) ").encode(),
    "unsorted": lambda text: text.replace("0.08", "@").replace("9.6", "0.08").replace("@", "9.6").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


def write(tmp_path, content, name="file.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


def times(analyzer, unit):
    return (analyzer.sorting.get_unit_spike_train(unit) / analyzer.sampling_frequency).tolist()


@pytest.mark.parametrize("form", SAVED_AS)
def test_spike_list_as_people_save_it(form, tmp_path):
    plate = sl.read_axion(write(tmp_path, SAVED_AS[form](SPIKE_LIST)))
    assert (times(plate, "A1_11"), times(plate, "B2_43")) == ([0.08, 9.6], [1.52])
    assert (plate.get_num_units(), plate.get_total_duration(), plate.has_recording()) == (384, 10, False)
    wells = sl.well_table(plate)
    assert wells.loc["B2", ["treatment", "dose", "dose_unit", "n_spikes"]].tolist() == ["drug", 5, "uM", 1]
    assert (wells.loc["A1", "treatment"], wells.index[~wells["active"]].tolist()) == ("control", ["A2"])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.52", "soon", "row 3: 'soon' is not a number"),
        ("1.52", "", "row 3: a cell is empty"),
        ("1.52", "-1.5", "at -1.5 s"),
        ("1.52", "1e12", "1e\\+12 s"),
        ("B2_43", "H9_43", "has no well H9"),
        ("B2_43", "B2_99", "no electrode 99"),
        ("B2_43", "ground", "'ground' is not an electrode"),
        ("Time (s)", "Time (ms)", "not an Axion spike list"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*its spikes end at")
def test_bad_spike_lists(old, new, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        sl.read_axion(write(tmp_path, SPIKE_LIST.replace(old, new)))


def test_truncated_archive(tmp_path):
    with pytest.raises(ValueError, match="truncated"):
        sl.read_axion(write(tmp_path, gzip.compress(SPIKE_LIST.encode())[:-20]))


@pytest.mark.parametrize(("storage", "name"), [("binary_folder", "plate"), ("zarr", "plate.zarr")])
def test_plate_on_disk_keeps_its_labels(storage, name, tmp_path):
    path = write(tmp_path, SPIKE_LIST)
    plate_map = write(tmp_path, "Well;Treatment;Dose ;Units\nb02;NA;0,5;uM\nC1;01;20;nM\n", "map.csv")
    sl.read_axion(path, plate_map=plate_map, format=storage, folder=tmp_path / name)
    wells = sl.well_table(si.load_sorting_analyzer(tmp_path / name))
    pd.testing.assert_frame_equal(wells, sl.well_table(sl.read_axion(path, plate_map=plate_map)))
    assert wells.loc[["A1", "B2", "C1"], "treatment"].tolist() == ["control", "NA", "01"]
    assert wells.loc[["B2", "C1"], "dose"].tolist() == [0.5, 0.02]


def test_plate_maps(tmp_path):
    pd.DataFrame({"Well": ["A01", "b2"], "Compound": ["x", "y"], "Dose": [1, 2.5]}).to_excel(
        tmp_path / "map.xlsx", index=False, startrow=2
    )
    assert sl.read_plate_map(tmp_path / "map.xlsx")[["treatment", "dose"]].to_dict("index") == {
        "A1": {"treatment": "x", "dose": 1},
        "B2": {"treatment": "y", "dose": 2.5},
    }
    assert sl.read_plate_map(write(tmp_path, ",1,2,3\nA,x,y,z\nB,u,v,w\n")).loc["B2", "treatment"] == "v"
    for text, message in [
        ("Well,T\nA1,x\nA01,y\n", "A1 twice"),
        ("Well,T\nleft,x\n", "not a well"),
        ("a,b\n1,2\n", "not a plate map"),
        ('Well,Dose\nA1,"1,000"\n', "decimals or thousands"),
        ("Well,T\nA1,x,y\n", "more cells"),
    ]:
        with pytest.raises(ValueError, match=message):
            sl.read_plate_map(write(tmp_path, text))


@pytest.mark.parametrize(
    ("name", "n_spikes", "n_active", "n_wells", "n_units", "duration_s"),
    [
        ("axis3_96well_spike_list.csv", 3000, 94, 96, 768, 120),
        ("axis3_24well_resaved_spike_list.csv", 600, 22, 24, 384, 600),
        ("axis3_6well_nearly_silent_spike_list.csv", 5, 4, 6, 384, 300),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_axis3_files(data, name, n_spikes, n_active, n_wells, n_units, duration_s):
    plate = sl.read_axion(data / "vendor_files" / name)
    wells = sl.well_table(plate)
    assert (wells["n_spikes"].sum(), (~wells["empty"]).sum(), len(wells)) == (n_spikes, n_active, n_wells)
    assert (plate.get_num_units(), plate.get_total_duration()) == (n_units, duration_s)


def test_axis2_file_with_a_wrong_header(data):
    folder = data / "vendor_files"
    with pytest.warns(UserWarning, match="1082 s.*57.7 s"):
        plate = sl.read_axion(
            folder / "axis2_48well_spike_list.csv.gz", plate_map=folder / "axis2_48well_plate_map.csv"
        )
    wells = sl.well_table(plate)
    assert (wells["n_spikes"].sum(), (~wells["empty"]).sum(), len(wells)) == (100_957, 20, 48)
    assert wells["treatment"].nunique() > 1


def test_real_h5_plate(data):
    plate = sl.read_mea_h5(data / "plates/compounds/ON_20140205_MW1007-26_DIV12_00_001.h5")
    wells = sl.well_table(plate)
    assert (wells["n_spikes"].sum(), wells["control"].sum(), plate.get_num_units()) == (907_741, 12, 768)
    assert plate.get_total_duration() == pytest.approx(901.74, abs=0.01)


def test_h5_of_one_well(tmp_path):
    with h5py.File(tmp_path / "one.h5", "w") as file:
        file.update(
            {
                "spikes": [100.0, 101.5, 100.25],
                "sCount": [2, 0, 1],
                "names": [b"ch_12a", b"ch_12b", b"ch_13a"],
                "epos": [[0, 0, 0], [0, 0, 200]],
            }
        )
    well = sl.read_mea_h5(tmp_path / "one.h5")
    assert (times(well, "ch_12a"), times(well, "ch_13a"), well.main_channel_indices.tolist()) == (
        [0, 1.5],
        [0.25],
        [0, 0, 1],
    )
    assert float(sl.to_neo(well).segments[0].spiketrains[2][0]) == 100.25
    with pytest.raises(ValueError, match="not an HDF5 file"):
        sl.read_mea_h5(write(tmp_path, "text"))


@pytest.mark.parametrize(
    ("text", "arguments"),
    [
        ("unit,time_s\n7,0.5\n10,1.25\n7,2\n", {}),
        ("Spikes\nTime (ms);Cluster ID\n500,0;7\n1250,0;10\n2000,0;7\n", {}),
        ("sample_index,unit_id\n500,7\n1250,10\n2000,7\n", {"sampling_frequency_hz": 1000}),
        ("7.0\t0.5\n10.0\t1.25\n7.0\t2.0\n", {"time_unit": "s"}),
        ("7  0.5\n10 1.25\n7  2\n", {"time_unit": "s", "time_column": 1, "unit_column": 0}),
        (
            "who,when\n7,10.5\n10,11.25\n7,12\n",
            {"time_column": "when", "unit_column": "who", "time_unit": "s", "start_s": 10},
        ),
    ],
)
def test_spike_tables(text, arguments, tmp_path):
    analyzer = sl.read_spike_table(write(tmp_path, text), **arguments)
    assert {unit: times(analyzer, unit) for unit in analyzer.unit_ids.tolist()} == {7: [0.5, 2], 10: [1.25]}


def test_spike_table_never_guesses_the_unit_silently(tmp_path):
    with pytest.warns(UserWarning, match="Reading seconds"):
        sl.read_spike_table(write(tmp_path, "unit,time\na,0.5\n"))
    for text, message in [
        ("unit,time\na,500\n", "Pass time_unit"),
        ("unit,sample\na,500\n", "Pass sampling_frequency_hz"),
        ("a,b,c\n1,2,3\n", "Pass time_column"),
    ]:
        with pytest.raises(ValueError, match=message):
            sl.read_spike_table(write(tmp_path, text))


def test_spike_table_of_wells():
    table = pd.DataFrame({"well": ["A1", "b02"], "electrode": [11, 44], "time_s": [0.5, 1.0]})
    assert times(sl.read_spike_table(table, n_wells=24), "B2_44") == [1.0]
    assert sl.well_table(sl.read_spike_table(table.assign(electrode=[1, 1]))).index.tolist() == ["A1", "B2"]


@pytest.mark.parametrize(("layout", "order"), [("3-2-3", 4), ("4x4", 8), ("8x8", 8)])
def test_symmetries_of_wells(layout, order):
    assert len(sl.find_symmetries(sl.well_probe(layout).contact_positions)[0]) == order


def test_analyzer_from_sorting():
    sorting = si.NumpySorting.from_unit_dict([{"a": np.array([5, 1000]), "b": np.array([], int)}], 1000.0)
    probe = sl.grid_probe(2, 2, 20)
    analyzer = sl.analyzer_from_sorting(sorting, probe, [1.0], main_channel_indices=[3, 1])
    assert (times(analyzer, "a"), analyzer.main_channel_indices.tolist()) == ([0.005, 1.0], [3, 1])
    assert list(sorting.get_property_keys()) == []
    for arguments, message in [
        ({"durations": [0.5]}, "spike at 1 s"),
        ({"durations": [1, 1]}, "each of the 1 segments"),
        ({"probe": probe}, "main_channel_indices"),
        ({"format": "zarr"}, "Give both"),
    ]:
        with pytest.raises(ValueError, match=message):
            sl.analyzer_from_sorting(sorting, **arguments)


def test_channel_names_that_the_wiring_makes_ambiguous():
    sorting, probe = si.NumpySorting.from_unit_dict({0: np.array([5])}, 1000.0), pi.generate_linear_probe(3)
    sorting.set_property("main_channel_id", ["0"])
    probe.set_device_channel_indices([2, 1, 0])
    with pytest.raises(ValueError, match="Pass main_channel_indices"):
        sl.analyzer_from_sorting(sorting, probe)


def test_text_is_the_same_however_it_was_saved(tmp_path):
    path, text = tmp_path / "map.csv", "Well,Treatment\nA1,Caféine\nA2,5 µM\n"
    halves = text.partition("A2")
    for content in (
        unicodedata.normalize("NFD", text).encode(),
        halves[0].encode() + "".join(halves[1:]).encode("cp1252"),
    ):
        path.write_bytes(content)
        assert sl.read_plate_map(path)["treatment"].tolist() == ["Caféine", "5 µM"]
    path.write_bytes("Well,Treatment\nA1,кофеин\n".encode("cp1251"))
    with pytest.warns(UserWarning, match="read as Windows-1252"):
        sl.read_plate_map(path)
    assert sl.read_plate_map(path, encoding="cp1251")["treatment"].tolist() == ["кофеин"]


def test_cover_sheets_totals_and_empty_spike_lists(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"Notes": ["none"]}).to_excel(book, sheet_name="cover", index=False)
        pd.DataFrame({"unit": ["a", "Total"], "time_s": [0.5, 0.5]}).to_excel(book, sheet_name="spikes", index=False)
    with pytest.raises(ValueError, match="row 3: 'Total' looks like a summary"):
        sl.read_spike_table(tmp_path / "a.xlsx")
    (tmp_path / "empty.csv").write_text("Investigator,,Time (s),Electrode,Amplitude (mV)\n")
    with pytest.raises(ValueError, match="neither spikes nor a duration"):
        sl.read_axion(tmp_path / "empty.csv")
    assert sl.well_table(sl.read_axion(tmp_path / "empty.csv", duration_s=5.0, n_wells=6))["empty"].all()
