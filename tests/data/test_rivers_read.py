"""Positions, networks and river lines, as people give them."""

import json

import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import tfp_salmonid
from tfp_salmonid import InputError, Study
from tfp_salmonid.core.synthetic_river import network
from tfp_salmonid.data.rivers import lines
from tfp_salmonid.data.rivers.coordinates import transformed
from tfp_salmonid.data.rivers.distances import AlongWater, Straight
from tfp_salmonid.data.rivers.network import upstream_sums

SITES = pd.DataFrame(
    {"site": list("ABCDEF"), "latitude": 57 + np.arange(6) / 200, "longitude": -4 + np.arange(6) % 2 / 200}
)
REACHES = pd.DataFrame(
    {"reach": list("ABCDEFG"), "downstream": ["", *"AABBCC"], "length_m": 500, "width_m": np.arange(7, 0, -1)}
)
# A stem that runs south in two lines, with a side channel, a fork at its top, and a tributary that ends on its side.
DRAWN = {
    "mouth": [(0, 1000), (0, 0)],
    "stem": [(0, 2000), (0, 1000)],
    "braid": [(0, 2000), (200, 1500), (0, 1000)],
    "top": [(0, 3000), (0, 2000)],
    "west": [(-500, 3800), (0, 3000)],
    "east": [(500, 3800), (0, 3000)],
    "side": [(-600, 1600), (-2, 800)],
}


def study(data=None, sites=SITES, settings=None, **tables):
    fish = sites[["site"]].assign(date="2020-09-01", count=20, **{"pass": 1})
    surveys = fish[["site", "date"]].assign(passes=1, length_m=100, width_m=3)
    config = {"model": "removal", "data": data or {}} | (settings or {})
    return Study(config, fish=fish, surveys=surveys, sites=sites, **tables)


def river(*arguments, **tables):
    return study(*arguments, **tables)._design.tables.river


def changed(table, row, **cells):
    table = table.astype(object)
    table.loc[row, list(cells)] = list(cells.values())
    return table


def test_a_map_grid_gives_the_same_distances_as_degrees():
    x, y = transformed(SITES[["longitude", "latitude"]].to_numpy(), 4326, 27700).T
    on_grid, every = river({"sites": {"crs": 27700}}, SITES[["site"]].assign(x=x, y=y)), np.arange(6)
    found = on_grid.distances.between(every, every)
    np.testing.assert_allclose(found, river().distances.between(every, every), atol=1e-4)
    np.testing.assert_allclose(found[0], np.hypot(x - x[0], y - y[0]) / 1000, rtol=0.005)
    assert "space(site)" in study()._design.rates["density"].formula()


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"sites": SITES.rename(columns={"latitude": "longitude", "longitude": "latitude"})}, "row 0.*swapped.*6 rows"),
        ({"sites": changed(SITES, 2, latitude=-4, longitude=57)}, "row 2, column 'latitude'.*swapped"),
        ({"sites": SITES.assign(latitude=-78.2, longitude=38.8)}, "swapped"),
        ({"sites": SITES.assign(latitude=-122.2, longitude=44.2)}, "swapped"),
        ({"sites": changed(SITES, 3, latitude=None)}, "row 3.*half of a position"),
        ({"sites": SITES.set_axis(["site", "y", "x"], axis=1)}, 'add its code, as in crs = "EPSG'),
        (
            {"sites": SITES.set_axis(["site", "y", "x"], axis=1), "data": {"sites": {"crs": "Ruritania"}}},
            "not a known map",
        ),
        ({"reaches": changed(REACHES, 1, downstream="E")}, r"in a loop.*2 rows \(1, 4\)"),
        ({"reaches": REACHES.assign(downstream=list("BAABBCC"))}, r"in a loop.*2 rows \(0, 1\)"),
        ({"reaches": REACHES.drop(index=2)}, r"'C' is not a reach, so the network has a break.*2 rows \(4, 5\)"),
        ({"reaches": changed(REACHES, 6, reach="f")}, r"named twice.*2 rows \(5, 6\)"),
        ({"reaches": changed(REACHES, 6, length_m=0)}, "row 6, column 'length_m'"),
        ({"reaches": REACHES, "sites": SITES.assign(reach=list("ABCDEZ"))}, "row 5, column 'reach': 'Z' is not in"),
        ({"reaches": REACHES.assign(fishless=["", "", "upstream", "", "", "", ""])}, "fish were caught in it at C, F"),
        ({"reaches": REACHES.assign(fishless="perhaps")}, "Write yes, no, or upstream"),
        (
            {
                "reaches": REACHES,
                "sites": SITES.assign(cover=range(6)),
                "settings": {"formulas": {"density": ". + cover"}},
            },
            "there is no column 'cover', which the sites DataFrame has",
        ),
        (
            {
                "reaches": REACHES.assign(cover=range(6, -1, -1)),
                "settings": {"formulas": {"density": ". + log(cover)"}},
            },
            "row 6, column 'cover'.*no finite log",
        ),
        ({"sites": SITES[["site"]], "settings": {"formulas": {"capture": "space(site)"}}}, "needs the positions"),
    ],
)
def test_bad_input_names_its_rows(tables, message):
    with pytest.raises(InputError, match=message):
        study(**tables)


def test_outlets_braids_and_filters_are_ordinary():
    expected = [-1, 0, 0, 1, 1, 2, 2]
    for reaches in (changed(REACHES, 0, downstream="0"), changed(REACHES, 3, downstream="B; C")):
        assert river(reaches=reaches).reaches.parent.tolist() == expected
    in_km = {"reaches": {"columns": {"length_m": "km"}, "units": {"length_m": "km"}}}
    assert (
        river(in_km, reaches=REACHES.drop(columns="length_m").assign(km=0.5)).reaches.frame["length_m"] == 500
    ).all()
    apart = changed(REACHES, 2, downstream="")
    assert "2 rows (0, 2): A, C flow into no other reach" in " ".join(study(reaches=apart)._setup.cautions)
    assert not study({"reaches": {"outlets": ["c"]}}, reaches=apart)._setup.cautions
    cut = study({"reaches": {"where": {"width_m": {"max": 6}}}}, reaches=REACHES)
    assert cut._setup.water.reaches.parent.tolist() == [-1, -1, 0, 0, 1, 1] and not cut._setup.cautions


def test_density_has_by_default_what_tells_the_sites_from_the_river():
    reaches = REACHES.assign(cover=[1, 2, 4, 3, 6, 5, 20], reach_id=range(7))
    sites = SITES.assign(cover=reaches["cover"], reach_id=range(6))
    assert study(sites=sites, reaches=reaches)._design.rates["density"].formula().startswith("1 + log(cover) + (")
    assert "log(cover)" in study(reaches=reaches)._design.rates["density"].formula()
    plain = study(reaches=reaches, settings={"formulas": {"density": "(1 | site)"}})
    assert "fair sample of the river. If they are not, add log(cover)." in " ".join(plain._setup.cautions)
    assert "log(width_m)" in study(reaches=REACHES)._design.rates["density"].formula()
    own = study(reaches=reaches.assign(width_m=3), settings={"formulas": {"density": ". + cover"}})
    assert own._design.rates["density"].formula().startswith("1 + cover + (")
    assert own._setup.water.unlike.tolist() == [""] * 6 + ["cover"]


def write_lines(path, drawn):
    shapes = np.array([shapely.LineString(np.add(points, [400_000, 800_000])) for points in drawn.values()])
    if path.suffix == ".geojson":
        shapes = shapely.transform(shapes, lambda points: transformed(points, 27700))
        features = [
            {"properties": {"reach": name}, "geometry": shapely.geometry.mapping(shape)}
            for name, shape in zip(drawn, shapes, strict=True)
        ]
        path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    else:
        names = [np.array(list(drawn), object)]
        pyogrio.raw.write(path, shapely.to_wkb(shapes), names, ["reach"], geometry_type="LineString", crs="EPSG:27700")
    return {"reaches": str(path), "sites": {"crs": 27700}}


ON_LINES = pd.DataFrame(
    {"site": list("ABC"), "x": 400_000 + np.array([30, 0, 250]), "y": 800_000 + np.array([250, 2600, 3400])}
)


@pytest.mark.parametrize(("suffix", "flipped"), [(".geojson", ()), (".gpkg", tuple(DRAWN)), (".shp", ("top", "east"))])
def test_lines_give_the_network_however_they_were_drawn(tmp_path, suffix, flipped):
    drawn = {name: points[::-1] if name in flipped else points for name, points in DRAWN.items()}
    found = study(write_lines(tmp_path / f"river{suffix}", drawn), ON_LINES)
    saved = found._design.inputs()
    assert saved["reaches"]["downstream"].tolist() == ["(outlet)", "mouth", "mouth", "stem", "top", "top", "mouth"]
    assert saved["sites"]["reach"].tolist() == ["mouth", "top", "east"]
    np.testing.assert_allclose(saved["sites"][["along_m", "moved_m"]], [[250, 30], [600, 0], [472, 0]], atol=2)
    assert "Sites moved onto the river: A 30 m to mouth" in found.check()


def test_a_far_site_and_a_gap_between_lines_are_refused(tmp_path):
    data = write_lines(tmp_path / "river.gpkg", DRAWN)
    with pytest.raises(InputError, match=r"row 0, column 'site': 'A' is 900 m from its line"):
        study(data, changed(ON_LINES, 0, x=400_900))
    assert (
        river(data | {"sites": {"crs": 27700, "max_snap_m": 1000}}, changed(ON_LINES, 0, x=400_900)).sites["reach"]["A"]
        == 0
    )
    with pytest.raises(InputError, match=r"row 6, column 'reach': 'east' ends near another reach.*break"):
        study(write_lines(tmp_path / "gap.gpkg", DRAWN | {"east": [(500, 3800), (60, 3100)]}), ON_LINES)
    (tmp_path / "bad.geojson").write_text('{"type": "Topology"}')
    with pytest.raises(InputError, match="cannot read these river lines"):
        study(data | {"reaches": str(tmp_path / "bad.geojson")}, ON_LINES)


def test_the_white_rivers_sites_snap_to_their_reaches(field_data):
    folder = field_data / "rivers" / "white_river"
    sites, listed = (pd.read_csv(folder / f"{name}.csv", dtype=str).fillna("(outlet)") for name in ("sites", "network"))
    data = {name: str(folder / f"{name}.csv") for name in ("fish", "surveys")} | {"reaches": str(folder / "lines.gpkg")}
    config = {"model": "removal", "data": data, "options": {"groups": ["stage"]}}
    found = Study(config, sites=sites[["site", "latitude", "longitude"]])._design.tables.river
    saved = found.as_understood()
    assert saved["reach"].tolist() == sites["reach"].tolist()
    np.testing.assert_allclose(saved["along_m"], sites["along_m"].astype(float), atol=50)
    assert len(found.reaches.as_understood().merge(listed, on=["reach", "downstream"])) == len(listed)
    shapes = found.reaches.shapes
    for seed in range(5):
        mixed = np.where(np.random.default_rng(seed).random(len(shapes)) < 0.5, shapely.reverse(shapes), shapes)
        assert np.mean(lines.parents(mixed, np.zeros(len(shapes), bool)) == found.reaches.parent) > 0.9


@given(st.integers(0, 1000), st.integers(4, 25))
def test_distances_along_the_water_are_those_of_a_walk(seed, count):
    rng = np.random.default_rng(seed)
    parent, length = network(count, rng)[["parent", "length_m"]].to_numpy().T
    parent, reach = parent.astype(int), rng.integers(count, size=6)
    along = length[reach] * rng.choice([0, 0.3, 0.5, 1], 6)

    def below(own):
        return [] if own < 0 else [own, *below(parent[own])]

    def walk(i, j):
        heights = [along[k] + length[below(reach[k])[1:]].sum() for k in (i, j)]
        fork = length[list(set(below(reach[i])) & set(below(reach[j])))].sum()
        return (sum(heights) - 2 * min(*heights, fork)) / 1000

    found = AlongWater(parent, length, reach, along).between(np.arange(6), np.arange(6))
    np.testing.assert_allclose(found, [[walk(i, j) for j in range(6)] for i in range(6)], atol=1e-8)
    above = [sum(length[other] for other in range(count) if own in below(other)) for own in range(count)]
    np.testing.assert_allclose(upstream_sums(parent, length), above)


def test_random_fields_have_the_stated_correlation():
    rng, points = np.random.default_rng(0), np.arange(12)
    table = network(12, rng)
    along = AlongWater(table["parent"].to_numpy(), table["length_m"].to_numpy(), points, np.full(12, 100.0))
    for distances in along, Straight(table[["longitude", "latitude"]].to_numpy()):
        fields = np.hstack([distances.fields(points, 1.5, 20, rng) for _ in range(400)])
        np.testing.assert_allclose(np.cov(fields), np.exp(-distances.between(points, points) / 1.5), atol=0.07)


def test_init_finds_the_river(tmp_path):
    fish = SITES[["site"]].assign(date="2020-09-01", count=20, **{"pass": 1})
    tables = {
        "catch": fish,
        "visits": fish[["site", "date"]].assign(passes=1, area_m2=300),
        "places": SITES.set_axis(["site", "Lat", "Lon"], axis=1).assign(reach=list("ABCDEF"), stream=list("xxxyyy")),
        "network": REACHES,
    }
    for name, table in tables.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    text = tfp_salmonid.init("removal", sorted(tmp_path.iterdir()), tmp_path / "study.toml")
    assert '# by = "stream"' in text
    found = Study(tmp_path / "study.toml")
    assert "Reaches: 7, of 3.5 km, in 1 network; 6 fished" in found.check()
    np.testing.assert_allclose(found._design.inputs()["sites"]["latitude"], SITES["latitude"])


def test_each_part_of_a_programme_sums_its_own_reaches():
    fish = SITES[["site"]].assign(date="2020-09-01", count=20, **{"pass": 1})
    tables = {
        "fish": fish,
        "surveys": fish[["site", "date"]].assign(passes=1, area_m2=300),
        "sites": SITES.assign(bank=list("xxyxxy")),
    }
    with pytest.raises(InputError, match="each part would be summed over the whole river"):
        tfp_salmonid.Programme({"model": "removal"}, "bank", **tables, reaches=REACHES)
    programme = tfp_salmonid.Programme(
        {"model": "removal"}, "bank", **tables, reaches=REACHES.assign(bank=list("xxyxxyy"))
    )
    assert [len(programme._parts[part].study()._setup.water.length) for part in "xy"] == [4, 3]
