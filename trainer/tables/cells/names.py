"""Column names: the usual ones for each role (time, latitude...), and how names are compared."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence

from kriglet.trainer.core.text import counted as counted

# Each role's usual column names, best first, as `alphanumeric` spells them.
_USUAL_NAMES = {
    "time": "datetime dateandtime datetimeutc time timeutc timestamp date times timesec timems "
    "starttime begin zeitstempel datum zeit fecha fechahora dateheure horodatage dataora "
    "hourindex timeindex timestep frame frameid hour step epoch day t yearmonth month year",
    "latitude": "latitude lat latitudedeg latdeg decimallatitude locationlat gpslat stoplat "
    "latitud latitudine breitengrad breite",
    "longitude": "longitude lon lng long longitudedeg londeg decimallongitude locationlong gpslon "
    "stoplon longitud longitudine langengrad lange",
    "x": "x xm easting eastingm east eastm xcoord xcoordinate utmx posx xpx rechtswert",
    "y": "y ym northing northingm north northm ycoord ycoordinate utmy posy ypx hochwert",
    "sensor": "sensorid sensor detectorid detector stationid station stopid stop counterid counter "
    "countpointid loopid nodeid node deviceid device edgeid edge siteid sitenumber site id "
    "locationid location sensorname stationname name",
    "track": "trackid track trajectoryid trajectory vehicleid vehicle tripid trip objectid agentid "
    "animalid animal individuallocalidentifier tagid id",
    "value": "value count counts reading nvehcontrib entered flow volume vehicles measurement",
    "source": "source from fromid sourceid origin src start",
    "target": "target to toid targetid destination dst end",
    "distance": "distance distancem roaddistance roaddistancem length lengthm dist cost",
}
ROLES = {role: names.split() for role, names in _USUAL_NAMES.items()}
ROLE_FLAGS = {role: f"--{role}" for role in ("time", "sensor", "value")}
ROLE_FLAGS |= {"latitude": "--lat", "longitude": "--lon", "track": "--id"}

YEAR_NAMES = ("year", "yr", "jahr", "annee", "ano", "anno", "jaar", "vuosi", "rok")
HOUR_NAMES = (
    *("hour", "hours", "hr", "hourofday", "hourending", "hourbeginning", "starthour"),
    *("heure", "hora", "ora", "stunde", "uur", "timme", "tunti", "godzina", "hodina", "saat"),
)
CLOCK_NAMES = ("time", "starttime", "timeofday", "uhrzeit", "zeit", "tijd", "hhmm", *HOUR_NAMES)

# Words that name an axis within a longer name, with the word for the other axis.
_DEGREES = "latitude:longitude lat:lon lat:lng lat:long latitud:longitud latitudine:longitudine"
_METRES = "y:x northing:easting nord:ost"
# "x" and "y" are positions only beside these words, since acc_x is none. "lat" is one beside any
# word but those of _NOT_A_PLACE.
_OF_A_PLACE = re.compile(
    r"\d+|[ck]?m|ft|in|met(er|re)s?|feet|coord\w*|koord\w*|loc|location|pos|position|point|utm"
    r"|map|grid|geo|gps|site|station|sensor|stop|centroid|cent(er|re)|mid|lambert|l|lv|rd|bng|os"
    r"|osgb|gk|wgs|etrs|proj"
)
_NOT_A_PLACE = re.compile(
    r"err\w*|std\w*|sd|se|sigma|var\w*|unc\w*|acc\w*|vel\w*|speed|g|force|offset|delta|diff"
    r"|min|max|ref|dir|hemi\w*|term"
)

TOTALS = re.compile(  # "total" in many languages
    r"(?:grand |sub|sous-)?totals?|sum|summe|gesamt|insgesamt|zwischensumme|totale|totaal|totalt"
    "|totaux|somme|suma|soma|somma|summa|i alt|yhteensä|razem|ogółem|celkem|összesen|toplam|σύνολο"
    "|итого|всего|合計|合计|总计|總計|합계",
    re.IGNORECASE,
)


def normalized(name: str) -> str:
    """A name on one line, with single spaces and composed accents."""
    return " ".join(unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", name)).split())


def casefolded(name: str) -> str:
    return normalized(name).casefold()


def alphanumeric(name: str) -> str:
    """Lower-case letters and digits only, without accents: "Sensor ID" is "sensorid"."""
    return "".join(c for c in unicodedata.normalize("NFKD", name).casefold() if c.isalnum())


def underscored(name: str) -> str:
    """A name in which spaces, hyphens and underscores are all alike."""
    return re.sub(r"(?<=\w)[ _-]+(?=\w)", "_", casefolded(name))


def without_unit(name: str) -> str:
    """The name less a bracketed ending: "Latitude (deg)" is "Latitude"."""
    return re.sub(r"\s*[(\[][^()\[\]]*[)\]]$", "", name)


def columns_named(columns: Sequence[str], wanted: Iterable[str]) -> list[str]:
    """The columns that match the first of the `wanted` names that any column matches."""
    spellings = [{alphanumeric(column), alphanumeric(without_unit(column))} for column in columns]
    for name in map(alphanumeric, wanted):
        if found := [c for c, own in zip(columns, spellings, strict=True) if name in own]:
            return found
    return []


def with_role(columns: Sequence[str], role: str) -> list[str]:
    """The columns that have a role's usual name, or else its word within a longer name."""
    return columns_named(columns, ROLES[role]) or by_words(columns, role)


def by_words(columns: Sequence[str], role: str) -> list[str]:
    """Columns with a role's word in a longer name: station_latitude_deg, POINT_X, "Station no". A
    coordinate counts only if another column has the same name with the other axis in it."""
    if role == "sensor":
        stems, ends = ROLES[role], ("no", "nr", "number", "code", "name")
        return columns_named(columns, (stem + end for stem in stems for end in ends))
    if role not in ("latitude", "longitude", "x", "y"):
        return []
    pairs = (_METRES if role in "xy" else _DEGREES).split()
    spelt = {column: _words(column) for column in columns}
    known, found = set(spelt.values()), []
    for column, words in spelt.items():
        for pair in pairs:
            axis, other = pair.split(":")[:: 1 if role in ("latitude", "y") else -1]
            rest = [word for word in words if word != axis]
            if axis not in words or any(map(_NOT_A_PLACE.fullmatch, rest)):
                continue
            has_twin = tuple(other if word == axis else word for word in words) in known
            if has_twin and (len(axis) > 1 or all(map(_OF_A_PLACE.fullmatch, rest))):
                found.append(column)
    return found


def _words(name: str) -> tuple[str, ...]:  # "gpsLat (deg)" is ("gps", "lat")
    name = re.sub(r"(?i)^([xy])(?=loc|coord|koord|pos|utm)", r"\1 ", without_unit(name))
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return tuple(map(alphanumeric, re.findall(r"[^\W\d_]+|\d+", spaced)))


def has_role(name: str) -> bool:
    """Whether a name is usual for some role. A single letter, such as x, is no evidence."""
    return any(alphanumeric(name) in names for names in ROLES.values()) and len(name) > 1


def distinct(names: Iterable[str]) -> list[str]:
    """Names for all columns: a blank one is column_N, and a repeat gains _2, _3 and so on."""
    wanted = [normalized(name) or f"column_{place}" for place, name in enumerate(names, 1)]
    reserved = set(wanted)
    copies: dict[str, int] = {}
    result = []
    for name in wanted:
        unique = name
        if name in copies:
            while unique in reserved:
                copies[name] += 1
                unique = f"{name}_{copies[name]}"
            reserved.add(unique)
        copies.setdefault(name, 1)
        result.append(unique)
    return result


def quoted(text: object) -> str:
    """Text in quotes for a one-line message, cut to 60 characters."""
    line = " ".join(str(text).splitlines())
    return f'"{line}"' if len(line) <= 60 else f'"{line[:57]}..."'


def listed(names: Sequence[str], most: int = 12) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(quoted, names[:most])) + more


def suggestion(name: str, known: Sequence[str], plural: str = "columns") -> str:
    """A sentence that gives the nearest of the known names, or lists them."""
    by_key = {casefolded(other): other for other in known}
    near = difflib.get_close_matches(casefolded(name), by_key, 3, 0.6)
    near += [key for key in by_key if len(name) > 2 and casefolded(name) in key and key not in near]
    if near:
        return f"Did you mean {' or '.join(quoted(by_key[key]) for key in near[:3])}?"
    return f"Its {plural} are {listed(known)}."
