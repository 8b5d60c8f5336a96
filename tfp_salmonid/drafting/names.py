"""What field crews call each column."""

import re
from collections.abc import Collection

from tfp_salmonid.data import grid, units

# Without units or separators, and the likeliest first.
_WATER = "temperature temp watertemperature watertemp wtemp meantemperature meantemp tempmean tmean avgtemp airtemp"
_OTHER_NAMES = {
    "site": "siteid sitename sitecode reach reachid station stationid location river stream creek locality section",
    "station": "stationid stationname site",
    "date": "sampledate surveydate capturedate datecaptured collectiondate eventdate mediandate datetime timestamp "
    "startdate detectiondate day time",
    "length_mm": "length forklength fl totallength tl fishlength len lengthfork standardlength sl size",
    "weight_g": "weight mass wt wetweight fishweight wgt",
    "pass": "passno passnumber passnum run runno runnumber efpass removal",
    "passes": "npasses numpasses numberofpasses nopasses totalpasses passcount efpasscount runs nruns noofruns "
    "numberofruns noofpasses",
    "count": "n number catch nfish numfish numberoffish fishcount bulkcount quantity",
    "species": "spp sp speciescode speciesname commonname scientificname taxon",
    "age": "agetotal totalage ageclass ageyears scaleage agecap ageatcapture",
    "tag": "tagid tagno tagnumber tagcode pit pittag pitcode pitid fishid",
    "cohort": "yearclass hatchyear birthyear",
    "occasion": "sampleno samplenumber session",
    "area_m2": "area wettedarea surfacearea sitearea areafished reacharea",
    "proportion_sampled": "propsampled proportionfished",
    "temperature_c": _WATER,
    "temperature_min_c": "tmin mintemp tempmin mintemperature temperaturemin",
    "temperature_max_c": "tmax maxtemp tempmax maxtemperature temperaturemax",
    "flow_m3s": "flow discharge streamflow q meanflow",
    "year": "yr",
    "fish": "fishid fishno markno tag tagid individual id",
    "phase": "period habitat zone stage",
    "spawning": "spawnstatus spawned spawn spawner spawningmark",
    "radius": "ringradius annulusradius radi rad",
    "capture_radius": "radcap radiusatcapture totalradius scaleradius radiustotal edge",
    "capture_length_mm": "lencap lengthatcapture caplength catchlength",
    "capture_year": "yearcap yearcaught yearofcapture catchyear",
    "river_age": "smoltage freshwaterage fwage",
    "history": "ch capturehistory encounterhistory",
    "frequency": "freq",
    "dead": "mortality mort",
    "tag_lost": "losttag tagloss shedtag tagshed",
    "latitude": "lat",
    "longitude": "lon long lng",
    "elevation_m": "elevation elev altitude",
    "x": "easting",
    "y": "northing",
}


def candidates(ours: str, headers: Collection[str]) -> list[str]:
    """The headers that could be our column, the likeliest first."""
    stem = ours.rpartition("_")[0] if units.target_of(ours) else ours
    names = [ours.replace("_", ""), stem.replace("_", ""), *_OTHER_NAMES.get(ours, "").split()]
    ranks = {}
    for header in headers:
        words = grid.plain(header.replace("#", " no ").replace("%", " percent ")).split("_")
        forms = ["".join(words)]
        if units.in_header(header, ours):
            forms += ["".join(words[:-1]), "".join(words[:-2])]
        if ours == "date":
            forms.append(re.sub(r"(?:[dmy]{2,4}){3}$|utc$|gmt\d*$", "", forms[0]))
        if found := [names.index(form) for form in forms if form in names]:
            ranks[header] = min(found)
    return sorted(ranks, key=ranks.__getitem__)


def match(known: Collection[str], headers: Collection[str]) -> dict[str, str]:
    """Our name to the file's. A header that already has one of our names is never taken for another."""
    matched = {
        ours: header
        for ours in known
        for header in candidates(ours, headers)[:1]
        if grid.plain(header).replace("_", "") == ours.replace("_", "")
    }
    for ours in known:
        free = [header for header in candidates(ours, headers) if header not in matched.values()]
        if free and ours not in matched:
            matched[ours] = free[0]
    return matched


def spellings(known: Collection[str]) -> set[str]:
    """Names by which a header row can be told from a title."""
    return {name for ours in known for name in _OTHER_NAMES.get(ours, "").split()}
