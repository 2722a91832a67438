"""What headers say, in the main European languages.

Patterns match text that `fold` has lowered and stripped of accents. A dot stands for a letter that a legacy
code page would garble.
"""

import math
import re
import unicodedata
from functools import lru_cache


@lru_cache(maxsize=4096)
def fold(text: str) -> str:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][A-Za-z])|_", " ", text)
    return "".join(each for each in unicodedata.normalize("NFKD", spaced.casefold()) if not unicodedata.combining(each))


class Words:
    def __init__(self, *patterns: str) -> None:
        self._pattern = re.compile("|".join(patterns))

    def __call__(self, text: str) -> bool:
        return bool(self._pattern.search(fold(text)))

    def removed_from(self, text: str) -> str:
        return self._pattern.sub(" ", fold(text))

    def place(self, text: str) -> float:
        return found.start() if (found := self._pattern.search(fold(text))) else math.inf


START = Words(r"start|\bfrom\b|begin|\bvon\b|\bab\b|\bvan\b|debut|inici|inizi|\bdesde\b|\bfra\b|\bfran\b|\bod\b|\balk")
END = Words(
    r"\bend|ende\b|until|\bto\b|\bbis\b|\btot\b|\beind|\bfin\b|\bfine\b|\bfim\b|\bhasta\b|\btill?\b|\bslut|\bdo\b|loppu"
)
TIME = Words(r"dat|time|zeit|tijd|fecha|giorno|\bday\b|\btag\b|\bdag\b|jour|\btid|czas|aika|stamp|epoch|unix")
DATE_PARTS = [
    Words(f"^({names})$")
    for names in (
        "year|jahr|jaar|annee|an|ano|anno|ar|aar|vuosi|rok|yyyy|yr",
        "month|monat|maand|mois|mes|mese|maned|manad|kuukausi|miesiac|mesic|mm|mo",
        "day|tag|dag|jour|dia|giorno|paiva|dzien|den|dd",
        "hour|stunde|uur|heure|hora|ora|time|timme|tunti|godzina|hodina|hh|hr",
        "minute|minuut|minuto|minut|minuutti|minuta|min",
    )
]
ORDINAL = Words(r"hour|\bhora|\bora\b|stunde|heure|\buur\b|godzin|hodin|timme|tunti|period|interval|quart|\bslot|^h$")

EXPORT = Words(
    r"export|inje[ckt]|inye[cc]|einspeis|ruck(lief|speis)|u(e)?berschuss|terug|return|immess|immission|vertid|exceden",
    r"surplus|oddan|dod.vka|\bsold\b|\bsolgt|\bsald[a]?\b|inmatn|myynti|received|to (the )?grid|outgoing|cedut",
    r"eingespeist|invoed|ingevoed|fed.?in(to)?\b|\binjet|\bvendu|\bvendut|\bverkauf|verkocht|innmat|indf.d|betapl|\bsent\b",
    r"(^|grid )outflow\W*k?w|(?<![\d.])2[.:][89]\.\d|\ba ?-(?![\w-])|(?<![\w-])-a\b|\bas kwh",
    # Home Assistant's users give "feed in" to entities of either direction.
    r"^(?!.*sensor\.).*feed.?in",
)
# Not "general", "generic" or "product".
GENERATION = Words(
    r"gener(?!al|el|ic|iek|os)|produ(?![ck]?t[eo]?s?\b(?!\.)|kt[^i.])[ckzt]",
    r"erzeug|opwek|\bsolar|\bpv\b|yield|tuotanto|tootmine|v.roba",
)
IMPORT = Words(
    r"import(?!ant)|offtake|afname|bezug|bezogen|prel[ei]e?v|soutir|levering|geleverd|delivered|pob.r|pobran|odb.r|uttag",
    r"from (the )?grid|(^|grid )inflow\W*k?w|purchas|bought|\bosto|(?<![\d.])1[.:][89]\.\d|\ba ?\+|\+a\b|\bae kwh",
)
CONSUMPTION = Words(
    r"consum|consomm|verbrauch|verbruik|usage|\bused\b|forbru|kulutus|tarbimine|zu.ycie|spot.eba|\bload\b|fogyaszt",
)
# Above a table, these speak of how the file was made, and not of energy.
OF_THE_FILE = Words(
    r"(dat(a|en)|csv|excel|xlsx?|file)[ -]?export|\bexport ?(dat(e|um)|time(?! series)|zeit(?!reihe))",
    r"^((report|file|bericht|rapport) )?((gener|export)(ated|ed|iert|e|ado|ato)|gegenereerd|erzeugt)\b"
    r"\W*((by|von|par)\b(?!.*(inverter|wechselrichter|onduleur|panel))|(on|at|am|le|el|il|op)\W*($|\d)|\d+[-./]\d)",
)
TARIFF = Words(
    r"tari[ef]|taryf|\b[tfl][1-6]\b|\b(ht|nt|hp|hc)\b|\b[12]\.8\.[1-9]|peak|night|\bday\b|nacht|\bdag\b|\btag\b|\bdal\b",
    r"\bpiek|norma|\blow\b|\bhigh\b|laag|hoog|pleine|creuse|\bjour\b|nuit|punta|valle|llano|vazio|ponta|cheia|shoulder",
    r"\brate ?\d|\([abc]\)$|phase|\bfase|stref|controlled",
)
# Australia meters water heaters apart from the rest of a home.
CIRCUIT = Words(r"general ?(usage|supply)|\bcontrolled")
TOTAL = Words(r"total|gesamt|totaal|\bsum|razem|celkem|\b[12]\.8\.0")
REGISTER = Words(
    r"stand\b|standen|regist(er|re)|cumul|kumul|\bindex|counter|today|heute|reading|lectura|lettura|leitura|\bstan\b"
)

# Numbers that are neither electrical energy nor its power.
OTHER = Words(
    r"\bga[sz]\b|water|wasser|\bm3|rea[ck]?tt?i[vef]|blind|bierna|\bk?var|\bk?va\b|volt|spannung|\(v\)|^(?!.*wh?\b).*\(a\)|current",
    r"cost|kost|cout|price|preis|prijs|prix|precio|prezzo|importe\b|importo|betrag|bedrag|\beur\b",
    r"[€£$%°]|charge\b(?<!de charge)",
    r"temp[ e]|\bmax|\bmin\b|factor|\bco2|autoconsum|self.?consum|eigen",
)
# What an energy community has made of a meter's energy.
ALLOCATED = Words(
    r"\brest(netz|bezug|u(e)?bersch|verbr|lief)|residu|\banteil|ideell|gemeinschaftsu|allocat|alloconso|autoprod|\bshared",
    r"gedeeld|partag|condivis|compartid|complement|remaining|after sharing",
)
# Import less export.
NET = Words(r"\bminus\b|\bsaldo|\bnetto?\b(?! ?(afname|lever))(?<!het net)(?<!\w net)|differen|\bbilan|\bbalan[cs]")
MEMBER = Words(
    r"\bid\b|\bean|\bcups|mp[ar]n|\bprm\b|\bpod\b|\bpdl\b|\bnmi\b|zahlpunkt|m.lepunkt|messpunkt|messlok|marktlok|metering",
    r"^(meter|zahler|compteur|contador|customer|kunde|klant|client|member|mitglied|teilnehmer|house|home|household)\w{0,2}\b",
)
# As Austria, Switzerland, Germany, France, Spain, Italy and the countries with EAN codes number them.
METERING_POINT = re.compile(r"(?<![\w.,])(?:[A-Z]{2}\d{3}[0-9A-Z]{9,28}|\d{11,22})(?![\w,]|\.\d)")
_STATUS = r"status|statut|estado|qualit|valid|flag"
STATUS = Words(_STATUS)
UNIT = Words(r"unit|einheit|eenheid|unidad|enhe[dt]|uom")
LABELLING = Words(
    _STATUS,
    r"\bid\b|\bnr\b|\bno\b|number|nummer|numero|serial|\bean|\bcups|mp[ar]n|\bprm\b",
    r"\bpod\b|zahlpunkt|descri|omschrijv|metodo|\bnotes?\b|comment|duration|dauer|\bpas\b|\byear\b|\bmonth\b|\bweek\b",
    r"^nmi$",
)
YES = Words(r"^(true|yes|y|ja|wahr|oui|vrai|si)$")
PRICE = Words(r"price|preis|prijs|prix|precio|prezzo|preco|pris|cena|hinta|\brate|tarif|\bspot|value|wert|[mk]wh")
SECOND_CHOICE = Words(r"\bexc?l?\b|netto|intraday|sequence [2-9]")

_DIRECTIONS = {"in": (IMPORT, CONSUMPTION), "out": (EXPORT, GENERATION)}
_UNIT = re.compile(r"(?<![a-z/])([km]?wh|[km]w)(?![a-z/])|(?:^|[(\[]|\bin |\ben |\d ?)(w)(?:$|[)\]])|\s(w)$")
_PRICE_UNIT = re.compile(r"(?:([a-z€£$¢ø]*)\.? ?(?:/|\bper |\bpro |\bje ) ?|\b(eur|gbp|p|ct|cents?|pence) )([km]?wh)\b")
_HUNDREDTHS = {"p", "pence", "c", "ct", "cts", "cent", "cents", "¢", "c€", "ore", "øre", "rp", "snt", "eurocent", "gr"}
_IN_KILO = {"wh": 0.001, "kwh": 1, "mwh": 1000, "w": 0.001, "kw": 1, "mw": 1000}


def directions(text: str) -> set[str]:
    return {name for name, kinds in _DIRECTIONS.items() if any(kind(text) for kind in kinds)}


def _with_short_units(text: str) -> str:
    """Spell "kilowatt-hours", "kW h" and "k Wh" as "kwh"."""
    pattern = r"(?<![a-z])(?:(kilo|mega|[km])[ -]?)?(?:watts?|w)(?:[ .·*-]?(hours?|stunden?|uur|heures?|h))?(?![a-z])"
    return re.sub(pattern, lambda match: f"{(match[1] or '')[:1]}w{'h' * bool(match[2])}", fold(text))


def energy_units(text: str) -> set[str]:
    """Return the units named in a text, as "kWh", "W" and so on."""
    found = ("".join(groups) for groups in _UNIT.findall(_with_short_units(text)))
    return {unit.replace("w", "W").replace("m", "M") for unit in found}


def in_kilo(unit: str) -> float:
    return _IN_KILO[unit.lower()]


def price_units(text: str) -> dict[float, str]:
    """Return the price units named in a text, by the factor that makes each a price per kWh."""
    return {
        (0.01 if (money or word) in _HUNDREDTHS else 1)
        / _IN_KILO[energy]: f"{money or word}/{energy_units(energy).pop()}"
        for money, word, energy in _PRICE_UNIT.findall(_with_short_units(text))
    }
