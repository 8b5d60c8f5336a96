"""What a header or a label hints at, in the languages of the countries that keep salmonid records.

A hint never gives a column its meaning in a fit: `drafting` turns hints into lines of a config, or into questions.
"""

import re
import unicodedata

from tfp_salmonid.data.io.files import fold

_WORDS = {
    "count": "n no nb nr num number counts? freq frequency tally qty quantity catch caught total abundance individuals"
    " effectifs? nombre antall? anzahl aantal cantidad numero stevilo pocet liczba amount fangst fang lkm maara "
    "fjoldi stk",
    "pass": (
        "pass run removal sweep shock passage durchgang omgang pasada passaggio fiske prehod kerta fishing shot haul"
    ),
    "passes": "passes runs removals sweeps passages durchgange omganger pasadas npass\\w* nruns? \\w*passcount",
    "area": "area areal flaeche flache surface superficie oppervlakte povrsina plocha pintaala m2 sqm ft2 ha",
    "effort": "effort seconds? secs? minutes? mins? duration shocktime eftime duree dauer tid innsats esfuerzo",
    "recapture": "recap\\w* recatch marked mark clip\\w* gjenfangst aterfangst wiederfang marque marcado",
    "place": "sections? sect reach subreach transect station plot segment subsite site unit stretch troncon secteur"
    " location locality abschnitt strecke stasjon strekning lokal tramo odsek",
    "water": "stream river creek brook burn tributary waterbody riviere fluss gewasser elv vassdrag rio fiume joki",
    "stage": "stage lifestage ageclass agegroup sizeclass stade stadium estadio",
    "method": "methods? gear technique protocol methode metode metod metodo strategy protocole",
    "width": "width largeur bredde bredd breite ancho leveys sirina",
    "death": "dead mort\\w* fate died",
    "year": "year yr annee jahr ar aar ano anno jaar vuosi leto rok",
    "month": "month mon mo mois monat maned manad mes mese maand kuukausi mesec",
    "day": "day jour tag dag dia giorno paiva dan",
    # These say that a column is something else, whatever its values look like.
    "other": "id code tag scale vial sample page sheet row record type length len width depth weight wt mass sex age"
    " temp\\w* cond\\w* ph volts? voltage amps? elev\\w* alt\\w* lat\\w* lon\\w* x y easting northing utm\\w*"
    " flow discharge year month day week time hour crew observer comments? notes? remarks? km meter"
    " distance gradient slope",
}
_PATTERNS = {kind: re.compile("|".join(words.split())) for kind, words in _WORDS.items()}
_OTHER_AREAS = {"catchment", "drainage", "basin", "watershed", "km2", "code", "id", "per", "density"}
_SALMONID = re.compile(
    r"\bsalmo\b|salmon|salvelinus|oncorhynchus|thymallus|hucho|trout|\bcharr?\b|grayling|steelhead|kokanee|dolly varden"
    r"|\bcoho\b|chinook|sockeye|truite|saumon|forelle|\blachs|\b[oa]rret|\baure\b|\blaks\b|\blax\b|\boring\b|trucha"
)
_LOOK_ALIKE = re.compile(
    r"perch|percopsis|coral|sea ?trout, spotted|spotted sea ?trout|salmoides|salamander|\blou?[si][ec]e?\b"
)
STAGE = re.compile(r"fry|parr|smolts?|yoy|young.*|juv.*|adults?|older|yearlings?|sub-?adults?|alevins?|[<>]?=? ?\d\+*")
TOTAL = re.compile(r"(sub|grand )?totale?s?\b.*|all\b.*|sum(me|ma)?|alle|tous|totalt|gesamt|combined|both")
_STOCKED = re.compile(r"(is.)?(stocked|hatchery)")
NO_FISH = re.compile(r"no ?(fish|catch)( caught| captured| observed)?|nofish|nfc|nothing( caught)?|zero catch")
DEPLETION = re.compile(r"electr|elektr|\bdep\b|deplet|removal|\bef\b|backpack|shock")
OTHER_GEAR = re.compile(r"\bmr\b|\bcmr\b|mark|recap|petersen|seine|\bnet|gill|fyke|trap|snorkel|angl|\brod\b")
TIMED = re.compile(r"\btimed|\bc?pue\b|per unit|\d ?min|minute|qualitat|presence|point abundance|par points")
MARK_RECAPTURE = re.compile(r"\bc?mr\b|\bm[-/ ]r\b|mark|recap|petersen")
NO = ("", "0", "n", "no", "false", "f", "non", "nei", "nej", "nein", "u", "unknown", "new", "unmarked")


def unaccented(text: str) -> str:
    letters = unicodedata.normalize("NFKD", fold(text).translate({ord("ø"): "o", ord("æ"): "ae"}))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def words(header: str) -> list[str]:
    """'No. of fish', 'TotalCount' and 'Área (m²)' as plain words."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).replace("#", " no ")
    return re.findall(r"[a-z0-9]+", unaccented(spaced))


def hints(header: str) -> set[str]:
    found = words(header)
    return {kind for kind, pattern in _PATTERNS.items() if any(map(pattern.fullmatch, [*found, "".join(found)]))}


def is_area(header: str) -> bool:
    return "area" in hints(header) and not set(words(header)) & _OTHER_AREAS


def is_depletion(method: str) -> bool:
    return bool(DEPLETION.search(fold(method))) and not OTHER_GEAR.search(fold(method))


def is_mark_recapture(method: str) -> bool:
    return bool(MARK_RECAPTURE.search(fold(method)))


def is_stocked(header: str, label: str) -> bool:
    """As 'hatchery' is in any column, and 'yes' in one named 'stocked'."""
    return bool(
        _STOCKED.match(fold(label))
        or (_STOCKED.fullmatch(fold(header)) and fold(label) not in (*NO, "wild", "w", "na"))
    )


def is_salmonid(species: str) -> bool:
    name = unaccented(species)
    return bool(_SALMONID.search(name)) and not _LOOK_ALIKE.search(name)


def is_look_alike(species: str) -> bool:
    """A trout-perch is no trout."""
    return bool(_SALMONID.search(unaccented(species))) and not is_salmonid(species)
