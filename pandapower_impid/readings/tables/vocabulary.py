"""The words that column names are made of, in lower case and without accents."""

from typing import NamedTuple


class Unit(NamedTuple):
    symbol: str
    quantity: str
    scale: float  # to MW, Mvar, MWh, Mvarh, V or pu
    energy: bool = False


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


UNITS = {
    prefix + base + hour: Unit(prefix + base + hour, quantity, scale, bool(hour))
    for prefix, scale in (("", 1e-6), ("k", 1e-3), ("m", 1.0))
    for base, quantity in (("w", "p"), ("var", "q"))
    for hour in ("", "h")
} | {"v": Unit("v", "v", 1.0), "kv": Unit("kv", "v", 1e3), "pu": Unit("pu", "pu", 1.0)}
UNITS |= {
    word + plural: UNITS[symbol]
    for word, symbol in (("watt", "w"), ("kilowatt", "kw"), ("megawatt", "mw"), ("volt", "v"), ("kilovolt", "kv"))
    for plural in ("", "s")
}

# Reactive comes first: "reactive power" holds a word for active power too.
QUANTITIES = {
    "q": _words("q reactive reactif reactiva reattiva blind blindleistung blindarbeit blindenergie"),
    "v": _words("u vm vrms urms voltage voltages spannung tension tensione spanning"),
    "p": _words("p active activa attiva real wirk wirkleistung wirkarbeit wirkenergie"),
}
# These name active power or energy unless the unit says otherwise.
POWER = _words("power energy leistung energie arbeit puissance potencia potenza energia vermogen demand consumption")
FLOW_SIGNS = dict.fromkeys(
    _words("import imported imp consumption consumed bezug verbrauch afname levering soutiree prelevata"), 1
) | dict.fromkeys(
    _words("""export exported exp generation generated production produced injection feedin pv einspeisung lieferung
    erzeugung teruglevering returned injected injectee injectie immessa ruckspeisung rueckspeisung rucklieferung
    ruecklieferung"""),
    -1,
)
REACTIVE_SIGNS = dict.fromkeys(_words("inductive ind induktiv lagging"), 1)
REACTIVE_SIGNS |= dict.fromkeys(_words("capacitive cap kapazitiv leading"), -1)
SIGNS = FLOW_SIGNS | REACTIVE_SIGNS
TARIFFS = {f"t{number}": number for number in range(1, 10)} | {"ht": 1, "nt": 2}
FORMS = dict.fromkeys(_words("counter cumulative cumulated cum register index zahlerstand zaehlerstand"), "counter")
FORMS |= dict.fromkeys(_words("interval delta lastgang"), "interval")
PHASES = {prefix + name: i for i in range(3) for prefix, name in (("", "abc"[i]), ("", "123"[i]), ("l", "123"[i]))}
CONDUCTORS = _words("phase ph fase leiter line conductor l")
FILLERS = _words("""avg average mean mittel mittelwert rms inst instantaneous total tot sum summe gesamt net phase ph
    in of to n ln neutral ll value values wert reading readings measured meter load bus res magnitude mag e""")
# A column with one of these is no reading of power or voltage, whatever its unit.
OTHER = _words("""min max minimum maximum peak s apparent scheinleistung kva mva kvah factor pf cos phi angle deg degree
    i current strom frequency hz status flag quality thd nominal rated vn sn std dev loss losses limit forecast price
    cost installed contracted unbalance percent l1l2 l2l3 l3l1 l12 l23 l31 u12 u23 u31 v12 v23 v31 ab bc ca uab ubc uca
    vab vbc vca pe""")

_ID = "id no nr number num nummer index idx name code"
_WHEN = "utc gmt local lokal reading read measurement meter interval period of at date"
# Role: the words that give it, and the words that may stand beside them. The first role that fits is taken.
ROLES = [
    (role, _words(names), _words(names + " " + beside))
    for role, names, beside in (
        ("date", "date datum day tag fecha", "utc gmt local reading read measurement of start von"),
        ("time", "time timestamp datetime stamp ts zeit zeitstempel zeitpunkt uhrzeit horodate heure hora", _WHEN),
        ("start", "start begin from von beginn", _WHEN + " time timestamp datetime zeit uhrzeit datum"),
        ("end", "end ending until to bis ende", _WHEN + " time timestamp datetime zeit uhrzeit datum"),
        ("step", "step t timestep snapshot hour stunde", _ID + " time"),
        ("bus", "bus busid node knoten", _ID),
        ("meter", "meter meterid zahler zaehler zahlernummer zaehlernummer zahlpunkt zaehlpunkt compteur", _ID),
        ("meter", "metering serial device mpan ean pod cups nmi prm melo malo", _ID + " meter point"),
        ("meter", "meter zahlpunktbezeichnung messlokation marktlokation geratenummer", _ID + " smart point"),
        ("customer", "customer kunde load household id name", _ID),
        ("phase", "phase phases ph fase", _ID),
        ("variable", "variable quantity obis register channel kanal", _ID + " type kennzahl"),
        ("variable", "measurement parameter", "type name"),
        ("direction", "direction richtung energierichtung", "flow"),
        ("unit", "unit units uom einheit", "of measure"),
        ("value", "value wert messwert reading", "meter measured"),
    )
]
TIME_ROLES = ("time", "start", "end", "step", "date")

NO_VALUE = _words("nan na n/a n.a. #n/a <na> nat null none nil - -- ? inf -inf +inf infinity -infinity") | {""}
TOTALS = _words("total totals sum summe gesamt")
