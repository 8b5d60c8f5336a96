"""What field crews, agencies and loggers call each column."""

import re
from collections.abc import Collection
from dataclasses import replace

from tfp_salmonid.data import units, vocabulary
from tfp_salmonid.data.io import grid
from tfp_salmonid.data.table import Table
from tfp_salmonid.drafting import values

# Without units or separators, and the likeliest first.
_WATER = (
    "temperature temp watertemperature watertemp wtemp meantemperature meantemp tempmean tmean avgtemp watert twater tw"
)
_OTHER_NAMES = {
    "site": "siteid sitename sitecode reach reachid station stationid location locationid namedlocation river stream "
    "creek locality section",
    "station": "stationid stationname site",
    "date": "sampledate surveydate capturedate datecaptured collectiondate eventdate mediandate datetime timestamp "
    "startdate detectiondate day time",
    "length_mm": "length forklength fl totallength tl fishlength len lengthfork standardlength sl size "
    "lengthclass midlength midlengths",
    "weight_g": "weight mass wt wetweight fishweight wgt",
    "pass": "passno passnumber passnum run runno runnumber efpass removal",
    "passes": "npasses numpasses numberofpasses nopasses totalpasses passcount efpasscount runs nruns noofruns "
    "numberofruns noofpasses",
    "count": "n number catch nfish numfish numberoffish fishcount bulkcount bulkfishcount individualcount quantity",
    "species": "spp sp speciescode speciesname commonname scientificname taxon taxonid vernacularname",
    "age": "agetotal totalage ageclass ageyears scaleage agecap ageatcapture",
    "tag": "tagid tagno tagnumber tagcode pit pittag pitcode pitid fishid",
    "cohort": "yearclass hatchyear birthyear",
    "occasion": "sampleno samplenumber session",
    "area_m2": "area wettedarea surfacearea sitearea areafished reacharea",
    "length_m": "reachlength sitelength fishedlength length",
    "width_m": "wettedwidth meanwidth width",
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
    "latitude": "lat decimallatitude footlatitude",
    "longitude": "lon long lng decimallongitude footlongitude",
    "reach": "reachid segment segmentid comid featureid",
    "downstream": "downstreamid nextdown nextdownid tocomid",
    "elevation_m": "elevation elev altitude",
    "x": "easting",
    "y": "northing",
}
_LENGTH = "length len fl tl taille longueur lengde langd lange laenge longitud talla lunghezza pituus dolzina dlugosc"
_STRETCH = "site reach section station fished survey transect stream river segment stretch operation"
_SUMMARY = "min minimum max maximum sd std range"
_TEMPERATURE = "temp temperature temperatur temperatura wtemp watertemp wassertemperatur vanntemperatur 00010"
_ABOUT = "type unit units method flag cd qual qualifier quality qf status comment comments remarks"
# For a header of several words: any of these, the likeliest first; and none of those.
_KEY_WORDS = {
    "site": (
        "site station stasjon lokal lokalnamn sitio reach location locality stream river creek",
        f"{_LENGTH} {_ABOUT} {_TEMPERATURE} width area date lat latitude lon long longitude x y easting northing ngr "
        "elevation depth km m mile description order slope gradient visit flow level cover",
    ),
    "date": (
        "date datetime datum dato fecha timestamp fiskedatum data time",
        "modified created entry entered updated birth hatch publication identified load zone",
    ),
    "length_mm": (_LENGTH, f"{_STRETCH} {_SUMMARY} {_ABOUT} mean avg net scale head jaw wetted at"),
    "length_m": (_LENGTH, f"{_SUMMARY} {_ABOUT} fish fork total fl tl mm cm individu"),
    "width_m": ("width largeur bredde bredd breite ancho", f"{_SUMMARY} {_ABOUT} bankfull channel bed 1 2 3"),
    "weight_g": ("weight poids vekt vikt gewicht peso paino", f"{_SUMMARY} {_ABOUT} total lot batch bulk mean avg"),
    "species": (
        "species espece art especie specie laji taxon vernacular",
        "count number no total richness rank target",
    ),
    "passes": ("passes runs", "time seconds"),
    "tag": ("pit tag", f"{_ABOUT} date site length size lost loss shed"),
    "comments": ("comments comment remarks notes", ""),
    "temperature_c": (_TEMPERATURE, f"{_SUMMARY} {_ABOUT} 00001 00002 soil battery panel internal"),
    "flow_m3s": ("discharge flow debit abfluss vannforing caudal 00060 cfs", f"{_SUMMARY} {_ABOUT} 00001 00002"),
}
# Later columns are judged within the surveys and passes that these give.
_FIRST = ("site", "date", "species", "pass", "length_mm", "count")


def rank(ours: str, header: str) -> tuple[int, int] | None:
    """Our own name comes first, then a usual name, a telling word, and last the air's temperature for the water's."""
    stem = ours.rpartition("_")[0] if units.target_of(ours) else ours
    names = [ours.replace("_", ""), stem.replace("_", ""), *_OTHER_NAMES.get(ours, "").split()]
    words = vocabulary.words(grid.without_serial(header))
    forms = [grid.header_key(header)]
    if units.in_header(header, ours):
        forms += ["".join(words[:-1]), "".join(words[:-2])]
    if ours == "date":
        forms.append(re.sub(r"(?:[dmy]{2,4}){3}$|utc$|gmt\d*$", "", forms[0]))
    if found := [names.index(form) for form in forms if form in names]:
        return int(forms[0] != names[0]), min(found)
    telling, barred = (text.split() for text in _KEY_WORDS.get(ours, ("", "")))
    is_air = ours == "temperature_c" and any(word.startswith(("air", "luft")) for word in words)
    if (found := [telling.index(word) for word in words if word in telling]) or (is_air and "temp" in forms[0]):
        return None if set(words) & set(barred) else (2 + is_air, min(found, default=0) + 50 * ("end" in words))
    return None


def candidates(ours: str, headers: Collection[str]) -> list[str]:
    """The headers that could be our column, the likeliest first."""
    ranks = {header: found for header in headers if (found := rank(ours, header))}
    return sorted(ranks, key=lambda header: (ranks[header], header))


def is_own(ours: str, header: str) -> bool:
    return grid.header_key(header) == ours.replace("_", "")


def match(known: Collection[str], table: Table, headers: Collection[str]) -> dict[str, str]:
    """Our name to the file's, by the header and then the values. One of our names is never taken for another."""
    matched = {ours: header for ours in known for header in headers if is_own(ours, header)}
    for tiers in ((1,), (2, 3)):
        for ours in sorted(known, key=lambda ours: [*_FIRST, ours].index(ours)):
            free = [] if ours in matched else [name for name in headers if name not in matched.values()]
            found = replace(table, headers=table.headers | matched)
            for header in candidates(ours, free):
                is_due = (rank(ours, header) or (0,))[0] in tiers or ours in _FIRST[:2]
                if is_due and values.suits(ours, found, header):
                    matched[ours] = header
                    break
    return matched


def naming(label: str, sites: Collection[str]) -> str | None:
    """The one site that a file or a header is named for, as in 'Alder_2021' and 'Temp Alder'."""
    text = f" {' '.join(vocabulary.words(label))} "
    found = [site for site in sites if (words := vocabulary.words(site)) and f" {' '.join(words)} " in text]
    longest = max(found, key=len, default="")
    return longest if found and all(site.casefold() in longest.casefold() for site in found) else None


def spellings(known: Collection[str]) -> set[str]:
    """Names by which a header row can be told from a title."""
    return {name for ours in known for name in _OTHER_NAMES.get(ours, "").split()}
