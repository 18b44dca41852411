"""Files in any unit and control in any grid: what is read, and what is delivered."""

import json
import shutil

import laspy
import numpy as np
import pyproj
import pytest

import gpa
from gpa.formats.run_folder import SavedRun
from tests.conftest import require
from tests.earth import US_FOOT, Earth, site
from tests.formats.peers import read_cloud, read_e57, write_e57, write_las
from tests.helpers import ROOT, cli, config, moved, read_points, read_rows, result_of, write_ply, write_rows

SIZES = {"m": 1.0, "mm": 0.001, "ft": 0.3048, "us-ft": US_FOOT}
RANDOM = np.random.default_rng(0)
CLOUD, NORMALS = RANDOM.uniform(-1, 1, (400, 3)) * [30, 30, 5], RANDOM.normal(size=(400, 3))
NORMALS /= np.linalg.norm(NORMALS, axis=1)[:, None]


def write_site(folder, made, unit=1.0, heading="", control=None, reach=1.0):
    """Ties, control, and a cloud with normals for S0."""
    axes = ",".join(axis + heading for axis in "xyz")
    write_rows(
        folder / "ties.csv", f"scan,point,{axes}", [(scan, point, *xyz / unit) for scan, point, xyz in made.rows]
    )
    given = made.truth(made.control) if control is None else control
    write_rows(folder / "control.csv", "point,x,y,z", zip(made.control, *given.T, strict=True))
    write_ply(folder / "S0.ply", reach * CLOUD / unit, **dict(zip(("nx", "ny", "nz"), NORMALS.T, strict=True)))
    return {"ties": "ties.csv", "control": "control.csv", "scans": "S0.ply", "model": "levelled", "threads": 1}


def codes(result):
    return [finding.code for finding in result.findings]


@pytest.mark.parametrize(
    ("grid", "size", "output"),
    [
        ("transverse Mercator", 100, "ply"),
        ("Lambert in US feet", 2000, "laz"),
        ("oblique stereographic", 20_000, "ply"),
        ("Krovak", 2000, "e57"),
        ("heights in feet", 100, "csv"),
        ("geographic", 100, "las"),
        ("geocentric", 100, "e57"),
    ],
)
def test_clouds_are_projected_point_by_point_and_apply_repeats_it(tmp_path, grid, size, output):
    made, reach = site(grid, size, 2000), size / 100
    keys = write_site(tmp_path, made, reach=reach)
    result = gpa.run(config(tmp_path, **keys, crs=made.earth.code, output={"format": output}))
    file, again = (
        tmp_path / "out" / result_of(tmp_path / "out")["scans"]["S0"]["cloud"]["file"],
        tmp_path / f"a.{output}",
    )
    xyz, truth = read(file)[0], made.cloud_truth("S0", reach * CLOUD)
    assert made.earth.millimetres(xyz - truth) < 0.1 and made.error(result) < 0.01
    assert made.earth.millimetres(np.asarray(result.to_open3d()["S0"].points) - truth) < 0.01

    assert cli("apply", tmp_path / "out/result.json", tmp_path / "S0.ply", again).status == 0
    assert np.array_equal(read(again)[0], xyz)
    assert cli("apply", tmp_path / "out/transforms/S0.txt", again, tmp_path / "back.ply", "--inverse").status == 0
    back, fields = read_cloud(tmp_path / "back.ply")
    assert back == pytest.approx(reach * CLOUD, abs=2e-4) and fields["ny"] == pytest.approx(NORMALS[:, 1], abs=1e-5)
    viewed = SavedRun(tmp_path / "out")
    assert viewed.transforms["S0"].inverse().apply(viewed.clouds(1000)["S0"]) == pytest.approx(reach * CLOUD, abs=2e-4)
    if output in ("las", "laz"):
        assert laspy.read(file).header.parse_crs() == laspy.read(again).header.parse_crs() == made.earth.crs


def read(path):
    return (np.loadtxt(path, delimiter=",", skiprows=1)[:, :3], {}) if path.suffix == ".csv" else read_cloud(path)


def test_normals_stay_normal_and_the_matrix_states_its_worst_error(tmp_path):
    made = site("Krovak", 20_000)
    result = gpa.run(config(tmp_path, **write_site(tmp_path, made, reach=100), crs=made.earth.code))
    cloud, (_, fields) = 100 * CLOUD, read_cloud(tmp_path / "out/clouds/S0.ply")
    turned = np.column_stack([fields[name] for name in ("nx", "ny", "nz")])
    truth, along = made.cloud_truth("S0", cloud), np.cross(NORMALS, np.roll(NORMALS, 1, axis=0))
    assert np.abs((turned * (made.cloud_truth("S0", cloud + along) - truth)).sum(axis=1)).max() < 5e-6
    assert (turned * (made.cloud_truth("S0", cloud + NORMALS) - truth)).sum(axis=1) == pytest.approx(1, abs=1e-3)

    design = np.column_stack([cloud, np.ones(len(cloud))])
    best = np.linalg.norm(design @ np.linalg.lstsq(design, truth, rcond=None)[0] - truth, axis=1).max()
    worst = np.linalg.norm(result.transforms["S0"].apply(cloud) - truth, axis=1).max()
    assert worst == pytest.approx(best, rel=0.03) and result.matrix_errors["S0"] == pytest.approx(worst, rel=1e-3)


@pytest.mark.parametrize("unit", SIZES)
def test_one_job_in_four_units_gives_one_result(tmp_path, unit):
    made = site("transverse Mercator")
    given = made.truth(made.control)
    expected = gpa.adjust(made.ties(sigma=0.002), control=made.fixed_control(), model="levelled", scale_factor=0.9998)
    keys = write_site(tmp_path, made, SIZES[unit], control=given / SIZES[unit])
    result = gpa.run(config(tmp_path, **keys, units=unit, sigma=0.002, scale_factor=0.9998))
    assert result.sigma0 == pytest.approx(expected.sigma0, rel=1e-5) and result.units == "m"
    assert result.points == {name: pytest.approx(xyz, abs=1e-7) for name, xyz in expected.points.items()}
    assert read_cloud(tmp_path / "out/clouds/S0.ply")[0] == pytest.approx(
        expected.transforms["S0"].apply(CLOUD), abs=1e-6
    )
    assert any(f"converted from {unit} to metres" in note for note in result.warnings) == (unit != "m")

    ties = gpa.Ties(
        *zip(*((scan, point, xyz / SIZES[unit]) for scan, point, xyz in made.rows), strict=True),
        sigma=0.002 / SIZES[unit],
    )
    control = gpa.Control(made.control, given / SIZES[unit])
    arrays = gpa.adjust(ties, control=control, model="levelled", scale_factor=0.9998, units=unit)
    assert arrays.sigma0 == pytest.approx(expected.sigma0, rel=1e-5)
    assert arrays.transforms["S3"].matrix == pytest.approx(expected.transforms["S3"].matrix, abs=1e-7)
    for source, target in (("S0.ply", "a.ply"), ("ties.csv", "a.csv")):
        assert cli("apply", tmp_path / "out/result.json", tmp_path / source, tmp_path / target).status == 0
    assert np.array_equal(read_cloud(tmp_path / "a.ply")[0], read_cloud(tmp_path / "out/clouds/S0.ply")[0])
    assert read_points(tmp_path / "a.csv")["T15"] == pytest.approx(expected.points["T15"], abs=0.01)


def test_everything_delivered_has_one_unit_and_reads_back(tmp_path):
    made = site("transverse Mercator")
    made.rows[40][2][0] += 0.3
    keys = write_site(tmp_path, made) | {"sigma": 0.002, "scale_factor": 0.9998, "check": "T14"}
    gpa.run(config(tmp_path, **keys, output="m"))
    gpa.run(config(tmp_path, **keys, output={"directory": "ft", "units": "us-ft"}))
    metres, feet = result_of(tmp_path / "m"), result_of(tmp_path / "ft")
    assert (metres["units"], feet["units"]) == ("m", "us-ft")
    for route, power in (
        (("points", "T7", "xyz"), 1),
        (("points", "T7", "covariance"), 2),
        (("points", "T7", "ellipsoid_semi_axes"), 1),
        (("scans", "S3", "station"), 1),
        (("scans", "S3", "rms"), 1),
        (("rejected", 0, "size"), 1),
        (("check", "rmse"), 1),
    ):
        one, other = metres, feet
        for key in route:
            one, other = one[key], other[key]
        assert np.array(other) * US_FOOT**power == pytest.approx(np.array(one), rel=1e-9), route
    in_feet = moved(feet["scans"]["S0"]["matrix"], CLOUD / US_FOOT)
    assert read_cloud(tmp_path / "ft/clouds/S0.ply")[0] == pytest.approx(in_feet, abs=1e-6)
    lengths = [[float(row["length"]) for row in read_rows(tmp_path / each / "residuals.csv")] for each in ("m", "ft")]
    assert np.array(lengths[1]) * US_FOOT == pytest.approx(lengths[0])

    again = gpa.run(config(tmp_path, **keys | {"control": "ft/points.csv", "check": None}, output="again"))
    assert again.points["T7"] == pytest.approx(metres["points"]["T7"]["xyz"], abs=0.003)
    posed = gpa.run(config(tmp_path, ties="ties.csv", poses="ft/transforms/*.txt", model="levelled", output="posed"))
    assert posed.transforms["S0"].translation == pytest.approx(metres["scans"]["S0"]["station"], abs=1e-6)


def test_poses_of_an_earlier_run_put_a_job_without_control_on_the_same_earth(tmp_path):
    made = site("Lambert in US feet", 2000)
    keys = write_site(tmp_path, made) | {"crs": made.earth.code}
    gpa.run(config(tmp_path, **keys))
    assert made.error(gpa.run(config(tmp_path, **keys | {"control": None}, poses="out/result.json", output="o"))) < 0.01


def test_e57_is_metres_and_its_crs_says_so(tmp_path):
    made = site("Lambert in US feet")
    keys = write_site(tmp_path, made, US_FOOT) | {"scans": "S0.e57"}
    write_e57(tmp_path / "S0.e57", {"S0": (CLOUD, np.eye(4))})
    result = gpa.run(config(tmp_path, **keys, units="us-ft", crs=made.earth.code, output={"format": "e57"}))
    xyz = read_e57(tmp_path / "out/clouds/scans.e57")[0]
    assert xyz == pytest.approx(made.cloud_truth("S0", CLOUD) * US_FOOT, abs=1e-4) and made.error(result) < 0.01
    assert cli("info", tmp_path / "out/clouds/scans.e57", "--json").json["crs"].endswith("in metres")


@pytest.mark.parametrize("ties_unit", [1.0, US_FOOT])
def test_a_las_crs_states_the_unit_and_ties_in_its_box_have_it_too(tmp_path, ties_unit):
    made = site("Lambert in US feet")
    keys = write_site(tmp_path, made, ties_unit) | {"scans": "S0.las", "crs": made.earth.code}
    targets = np.array([xyz for scan, _, xyz in made.rows if scan == "S0"])
    cloud = np.vstack([targets, targets / 2])
    write_las(tmp_path / "S0.las", cloud / US_FOOT, crs=pyproj.CRS(2232))
    result = gpa.run(config(tmp_path, **keys))
    exported = read_cloud(tmp_path / "out/clouds/S0.ply")[0]
    assert made.earth.millimetres(exported - made.cloud_truth("S0", cloud)) < 0.1 and result.verdict == "pass"


def test_a_cloud_that_was_taken_for_metres_beside_ties_in_feet_is_named(tmp_path):
    made = site("transverse Mercator")
    keys = write_site(tmp_path, made, US_FOOT, "[us-ft]") | {"crs": made.earth.code}
    write_ply(tmp_path / "S0.ply", np.array([xyz / US_FOOT for scan, _, xyz in made.rows if scan == "S0"]))
    (finding,) = gpa.run(config(tmp_path, **keys)).findings
    assert finding.code == "ties-off-cloud" and "units: us-ft" in finding
    assert gpa.run(config(tmp_path, **keys, units="us-ft")).verdict == "pass"


def test_a_text_cloud_states_its_unit_in_its_headings(tmp_path):
    np.savetxt(tmp_path / "a.xyz", CLOUD * 1000, header="x [mm] y [mm] z [mm]")
    np.savetxt(tmp_path / "shift.txt", np.eye(4) + np.eye(4, k=3))
    flags = "--transform-units", "m", "--output-units", "ft"
    assert cli("apply", tmp_path / "shift.txt", tmp_path / "a.xyz", tmp_path / "b.xyz", *flags).status == 0
    assert np.loadtxt(tmp_path / "b.xyz") * 0.3048 == pytest.approx(CLOUD + np.eye(3)[0], abs=1e-6)
    assert cli("info", tmp_path / "b.xyz", "--json").json["units"] == "ft"


@pytest.mark.parametrize("unit", [US_FOOT, 1.0])
def test_a_job_that_states_no_unit_under_a_crs_in_feet_is_placed_by_its_area(tmp_path, unit):
    made = site("Lambert in US feet", 20)
    keys = write_site(tmp_path, made, unit, control=made.truth(made.control) * US_FOOT / unit)
    result = gpa.run(config(tmp_path, **keys, sigma=0.003 / unit, output={"crs": made.earth.code}))
    expected = gpa.adjust(
        made.ties(sigma=0.003), control=gpa.Control(made.control, made.truth(made.control) * US_FOOT), model="levelled"
    )
    assert result.sigma0 == pytest.approx(expected.sigma0) and result.units == "us-ft" and made.error(result) < 5


def with_heading(folder, made, heading, given):
    write_rows(folder / "control.csv", heading, zip(made.control, *given.T, strict=True))


def test_a_bare_foot_is_the_crs_s_or_else_the_other_reading_is_given(tmp_path):
    made = site("Lambert in US feet")
    keys, given = write_site(tmp_path, made), made.truth(made.control)
    with_heading(tmp_path, made, "point,E (ft),N (ft),H (ft)", given)
    assert made.error(gpa.run(config(tmp_path, **keys, crs=made.earth.code))) < 0.01
    keys["scale_factor"] = "estimate"
    assert made.error(gpa.run(config(tmp_path, **keys, output={"crs": made.earth.code}))) < 0.2
    (finding,) = gpa.run(config(tmp_path, **keys, sigma=0.002)).findings
    shift = np.linalg.norm(given, axis=1).max() * (US_FOOT - 0.3048)
    assert finding.code == "unit-ambiguous" and f"{shift:.3g} m off" in finding
    keys["control"] = {"file": "control.csv", "units": "ft"}
    assert gpa.run(config(tmp_path, **keys, sigma=0.002)).verdict == "pass"
    cli("run", config(tmp_path, **keys | {"scale_factor": None}, crs=made.earth.code)).refused("line", "the two feet")


@pytest.mark.parametrize("plan_unit", [1.0, US_FOOT])
@pytest.mark.parametrize(("model", "relief", "scale"), [("rigid", 0, 1), ("similarity", 0.1, 7), ("similarity", 0, 7)])
def test_a_unit_on_the_height_alone_is_decided_by_the_ties_or_else_named(tmp_path, plan_unit, model, relief, scale):
    truth = RANDOM.uniform(0, 100, (6, 3)) * [1, 1, relief] + [230_000, 900_000, 30]
    write_rows(tmp_path / "a.csv", "point,x,y,z", zip("ABCDEF", *((truth - truth[0]) / scale).T, strict=True))
    given = truth / [plan_unit, plan_unit, US_FOOT]
    write_rows(tmp_path / "c.csv", "point,easting,northing,elevation (us-ft)", zip("ABCDEF", *given.T, strict=True))
    result = gpa.run(config(tmp_path, scans=[{"ties": "a.csv"}], control="c.csv", model=model))
    fit = cli("fit", tmp_path / "a.csv", tmp_path / "c.csv", "--model", model, "--json").json
    padded = ["heights-all-zero"] * (not relief)
    if scale == 1 or relief:
        assert codes(result) == padded and result.points["A"] == pytest.approx(truth[0], abs=1e-6)
        assert np.array(fit["matrix"])[:3, 3] == pytest.approx(truth[0], abs=1e-6)
    else:
        assert codes(result) == ["unit-ambiguous", *padded] and result.findings[0] in fit["warnings"]


@pytest.mark.parametrize("unit", [25.0, 0.1])
def test_a_models_sigma_is_in_its_own_unit_and_ground_sigma_is_not(tmp_path, unit):
    made, random = site("geocentric", tilt=3), np.random.default_rng(1)
    rows = [(scan, point, *xyz + random.normal(0, 0.001, 3)) for scan, point, xyz in made.rows]
    model = np.array(list(made.points.values())) - made.points["T0"] + random.normal(0, 0.01, (36, 3))
    model[15, 0] += 0.5
    write_rows(
        tmp_path / "ties.csv",
        "scan,point,x,y,z",
        rows + [("drone", *each) for each in zip(made.points, *model.T / unit, strict=True)],
    )

    def run(**sigma):
        scans = [{"name": "drone", "model": "similarity", **sigma}]
        return gpa.run(config(tmp_path, ties="ties.csv", sigma=0.001, scans=scans))

    assert "sigma-not-on-ground" in codes(run(sigma=0.01))
    own, ground = run(sigma=0.01 / unit), run(ground_sigma=0.01)
    for result in (own, ground):
        (rejected,) = result.rejected
        assert rejected.label == "drone to T15" and rejected.size == pytest.approx(0.5, abs=0.03)
        assert result.residuals.length.max() == pytest.approx(rejected.size) and codes(result) == ["blunders-rejected"]
    assert ground.sigma0 == pytest.approx(own.sigma0, rel=1e-3)
    ties = gpa.Ties(
        *zip(
            *[
                (row["scan"], row["point"], [float(row[axis]) for axis in "xyz"])
                for row in read_rows(tmp_path / "ties.csv")
            ],
            strict=True,
        ),
        sigma=0.001,
    )
    arrays = gpa.adjust(ties, scan_models={"drone": "similarity"}, ground_sigma={"drone": 0.01})
    assert arrays.sigma0 == pytest.approx(ground.sigma0)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"crs": "EPSG:99999"}, ["line", "crs", "not known"]),
        ({"crs": "EPSG:2232"}, ["control.csv", "outside the area of use"]),
        ({"crs": "EPSG:25832", "scale_factor": 0.9996}, ["line", "remove one of the two"]),
        ({"output": {"crs": "EPSG:2263", "units": "m"}}, ["line", "output.units", "contradicts"]),
        ({"crs": "EPSG:25832", "control": {"file": "control.csv", "units": "ft"}}, ["control.csv", "unit"]),
        ({"units": "furlongs"}, ["line", "us-ft"]),
        ({"deflection": "guess"}, ["line", "estimate"]),
        ({"deflection": {"xi": 3}}, ["line", "eta is missing"]),
        ({"scale_factor": "0,9996"}, ["line", "decimal point"]),
        ({"scale_factor": 0.9996, "control": None}, ["line", "add control"]),
        ({"sigma": 0.01, "ground_sigma": 0.01}, ["line", "remove one"]),
    ],
)
def test_bad_input_gets_one_line(tmp_path, keys, words):
    cli("run", config(tmp_path, **write_site(tmp_path, site("transverse Mercator")) | keys)).refused(*words)


def test_a_geoid_height_leads_to_and_from_ellipsoidal_heights():
    made = site("transverse Mercator", geoid_height=47.3)
    in_the_grid, keys = made.fixed_control(), {"geoid_height": 47.3, "model": "levelled"}
    made.earth = Earth("EPSG:4937")
    assert made.error(gpa.adjust(made.ties(), control=in_the_grid, crs=25832, output_crs=4937, **keys)) < 0.01
    result = gpa.adjust(made.ties(), control=made.fixed_control(), crs=4937, output_crs=25832, **keys)
    assert result.points["T0"] == pytest.approx(in_the_grid.xyz[0], abs=1e-5)


def test_apply_changes_between_two_grids_only_where_it_knows_the_way(tmp_path):
    made = site("transverse Mercator", geoid_height=47.3)
    keys, result = write_site(tmp_path, made), tmp_path / "out/result.json"
    there = "apply", result, tmp_path / "S0.ply", tmp_path / "a.las", "--crs", "EPSG:25833"
    gpa.run(config(tmp_path, **keys, output={"crs": "EPSG:25832"}))
    cli(*there).refused("leads to ETRS89 / UTM zone 32N")
    gpa.run(config(tmp_path, **keys, crs="EPSG:25832", geoid_height=47.3))
    posed = config(tmp_path, **keys | {"control": None}, crs="EPSG:25832", poses="out/result.json", output="o")
    assert cli(*there).status == 0 and made.error(gpa.run(posed)) < 0.01
    made.earth = Earth("EPSG:25833", 47.3)
    assert laspy.read(tmp_path / "a.las").xyz == pytest.approx(made.cloud_truth("S0", CLOUD), abs=1e-4)
    assert cli("apply", result, tmp_path / "a.las", tmp_path / "b.ply", "--inverse", "--scan", "S0").status == 0
    assert read_cloud(tmp_path / "b.ply")[0] == pytest.approx(CLOUD, abs=2e-4)
    assert "outside the area of use" in cli(*there[:-1], "EPSG:25829").out


def test_the_terminal_and_the_report_say_what_the_coordinates_are(tmp_path):
    made = site("Lambert in US feet")
    ran = cli("run", config(tmp_path, **write_site(tmp_path, made, 0.001), units="mm", crs=made.earth.code))
    factor = pyproj.Proj(2232).get_factors(-105.9, 39.2).meridional_scale * (1 - 402.5 / 6.373e6)
    for text in (ran.out, (tmp_path / "out/report.html").read_text(encoding="utf-8")):
        assert "in us-ft, in NAD83 / Colorado Central" in text and "converted from mm to metres" in text
        assert float(text.split("combined scale factor is ")[1].split()[0]) == pytest.approx(factor, abs=3e-7)
    assert json.loads((tmp_path / "out/result.json").read_text())["crs"] == "EPSG:2232"


@pytest.fixture
def cases(tmp_path):
    require((folder := ROOT.parent / "shared/cases/units").is_dir(), "the folder ../shared/cases/units")

    def copied(name):
        shutil.copytree(folder / name, tmp_path / name, copy_function=shutil.copyfile).chmod(0o755)
        return tmp_path / name

    return copied


@pytest.mark.parametrize("name", ["plain", "compound", "towgs84"])
def test_degrees_are_refused_however_the_crs_is_wrapped(cases, name):
    folder = cases("las-degrees-guard")
    cli("apply", folder / "shift.txt", folder / f"{name}.las", folder / "o.las").refused("degrees")


@pytest.mark.parametrize(
    ("name", "units"),
    [("userdefined-projected", [1, 1]), ("unitsoverride", [US_FOOT] * 2), ("vertical", [1, 1, US_FOOT])],
)
def test_geotiff_keys_give_the_crs_and_its_units(cases, name, units):
    folder = cases("las-geotiff-keys")
    assert cli("apply", folder / "identity.txt", folder / f"{name}.las", folder / "o.las").status == 0
    before, after = laspy.read(folder / f"{name}.las"), laspy.read(folder / "o.las")
    crs = after.header.parse_crs()
    assert [axis.unit_conversion_factor for axis in crs.axis_info] == pytest.approx(units, rel=1e-9)
    place = pyproj.Transformer.from_crs(crs.to_2d(), 26915, always_xy=True).transform(after.x[0], after.y[0])
    assert place == pytest.approx(before.xyz[0, :2] * units[0], abs=1e-3) and after.xyz == pytest.approx(before.xyz)


def test_clouds_in_one_crs_start_where_they_are_and_their_gap_is_in_its_unit(cases):
    folder = cases("las-in-feet-shown-as-mm")
    result, clouds = gpa.run(folder / "job.yaml"), {name: laspy.read(folder / f"{name}.las").xyz for name in "ab"}
    in_metres = gpa.register({name: xyz * US_FOOT for name, xyz in clouds.items()}, dict.fromkeys("ab", np.eye(4)))
    assert result.verdict == "pass" and result.links[0].gap * US_FOOT == pytest.approx(in_metres.links[0].gap, rel=0.05)
