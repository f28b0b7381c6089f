"""The words in the titles, headers and labels of a table, in several languages."""

import functools
import re
import unicodedata

UNKNOWN = "unknown"
"""Among the meanings of a text that has a word which is not listed here."""

EARS = frozenset({"left", "right"})
UNITS = frozenset({"dB HL", "dB SPL", "dB SL", "dB(A)", "dB(C)", "dB FS", "%"})
NOT_A_THRESHOLD = frozenset({"other test", "aided", "masking"})

_BONE = (
    "bone bc oscillator vibrator mastoid forehead kl knochen knochenleitung co osseux osseuse vo "
    "oseo osea osseo ossea been beengeleiding"
)
_DETECTION = "soundfield freefield sf ff speaker loudspeaker freifeld binaural retest"
_CONDUCTION = "conduction transducer pathway route leitung wandler via voie"
_THRESHOLD = (
    "threshold thresholds thresh thr th htl loss schwelle horschwelle horverlust seuil seuils "
    "perte umbral soglia limiar drempel gehoorverlies"
)
_WORDS = {
    # What a label may say of a point.
    "left": "l left le lt as links linke linkes li gauche g og izquierdo izquierda izq oi sinistro "
    "sinistra sx esquerdo esquerda oe linker linkeroor venstre vanster vasen lewe",
    "right": "r right re rt ad rechts rechte rechtes droit droite d od derecho derecha der destro "
    "destra dx direito direita rechter rechteroor hojre høyre højre hoger oikea prawe",
    "air": "air ac ip phone phones headphone headphones earphone earphones headset insert inserts "
    "supra supraaural circumaural ll luft luftleitung kopfhorer ca aerien aerienne casque va "
    "aereo aerea lucht luchtgeleiding",
    "other test": f"{_BONE} {_DETECTION} ucl ull ldl mcl uncomfortable comfortable comfort "
    "discomfort unbehaglichkeit unbehaglichkeitsschwelle inconfort speech srt sat sdt wrs sds "
    "tinnitus reflex art tymp tympanogram tympanometry oae dpoae abr assr gain target gap abg ten",
    "bone": _BONE,
    "detection": _DETECTION,  # Other tests that still ask whether a tone is heard through air.
    "both": "both bilateral beide beidseitig",
    "aided": "aided aid aids ha ci implant appareille versorgt",
    "unaided": "unaided unversorgt",
    "masked": "masked m maskiert vertaubt masque enmascarado mascherato mascarado gemaskeerd",
    "unmasked": "unmasked um unmaskiert unvertaubt ongemaskeerd",
    "masking": "mask masking masker em maskierung vertaubung masquage enmascaramiento maskering",
    "heard": "heard detected answer response responded resp antwort gehort reponse entendu "
    "respuesta risposta",
    "no response": "nr noresponse unheard",
    "not measured": "notmeasured untested nt cnt dnt vt vibrotactile",
    "calibrated": "calibrated",
    "dB HL": "hl dbhl",
    "dB SPL": "spl dbspl",
    "dB SL": "sl dbsl",
    "dB(A)": "aweighted",
    "dB(C)": "cweighted",
    "dB FS": "fullscale",
    "%": "percent",
    # Words that head another test even in a title whose other words are not known.
    "heading": "bc knochenleitung osseuse beengeleiding aided ucl ull ldl mcl uncomfortable",
    # What a header may say of a column.
    "frequency": "f freq frequency frequencies frequenz frequence frecuencia frequenza frequencia "
    "frequentie frekvens taajuus hz khz hertz cf cfs",
    "ear": "ear ears side earside laterality ohr seite oreille cote oido orecchio ouvido orelha "
    "oor ore øre ora korva",
    "threshold": _THRESHOLD,
    "level": f"{_THRESHOLD} level levels db dbhl hl decibel decibels intensity stimulus stim value "
    "values result results reading readings pegel wert niveau nivel livello",
    "answer": "heard unheard detected answer",  # A `response` may only mark a threshold as found.
    "correct": "correct",
    "category": "category rating ratings loudness",
    "gain": "gain gains",
    "choice": "choice choices chosen",
    "count": "trial run block",
    "average": "pta average avg mean total",
    "listener": "id name listener subject participant patient person client mrn seqn surname "
    "firstname lastname nom nombre naam proband patienten paciente paziente",
    "date": "date dated day year testdate datum testdatum messdatum fecha dato",
    "time": "time timestamp datetime uhrzeit zeit heure hora",
    "visit": "visit session sitzung visite",
    "conduction": _CONDUCTION,
    "unit": "unit units einheit",
    "condition": f"{_CONDUCTION} type kind condition mode status unit units test measure "
    "measurement output stimulus signal curve einheit",
    "note": "note notes comment comments remark remarks method bemerkung kommentar remarque "
    "commentaire observaciones opmerking",
    "irrelevant": "age sex gender birth dob birthdate geburtsdatum naissance nacimiento alter "
    "geschlecht sexe tester examiner audiologist clinician operator clinic site room booth device "
    "audiometer serial calibration reliability index unnamed row record sd se std error hand "
    "handedness user group cycle diagnosis duration reaction trials presentations reversals "
    "difference diff asymmetry tinnitus max maximum min minimum",
    "caveat": "max maximum min minimum error reliability",
    "filler": "hearing audiogram audiogramm audiogramme audiometry audiometric aud pure tone tones "
    "puretone pulsed warble fm continuous nb nbn narrow band narrowband conductor aural hf high "
    "measured tested presentation normal ok valid always number first last full is in of at all "
    "are has was with the de du x o iso ansi sensorineural conductive mixed mild moderate severe "
    "profound auditif auditive sound input probe presented preferred title",
}
_MEANINGS: dict[str, set[str]] = {}
for _meaning, _words in _WORDS.items():
    for _word in _words.split():
        _MEANINGS.setdefault(_word, set()).add(_meaning)

_NOT = r"\b(?:no|not|non|un|without|keine?|nicht|ohne|pas de|sans|sin|geen) "
_PHRASES = {
    _NOT + r"(response|resp|antwort|gehort|reponse|entendu|respuesta)\b|^n r$": "nr",
    _NOT + r"(heard|detected|answer)\b|\bundetected\b": "unheard",
    _NOT + r"(correct|chosen)\b": UNKNOWN,
    r"\bsound pressure\b": "spl",
    r"\bsensation level\b": "sl level",
    r"(could |did )?" + _NOT + r"(test|tested|measured|measurable|obtained|done)\b": "cnt",
    _NOT + r"(mask\w*|masque|vertaub\w+)": "unmasked",
    _NOT + r"(hearing )?aid(s|ed)?\b": "unaided",
    r"\bwith masking\b|\bmasking (used|applied)\b": "masked",
    r"\b(sound|free) field\b|\bchamp libre\b|\bair bone gap\b": "soundfield",
    r"\b(response|reaction) time\b": "reaction",
    r"\bre (iso|ansi)\b": "iso",
    r"\bbone conduction\b": "bc conduction",
    r"\b([lr]|left|right)([ab]c|air|bone)\b": r"\1 \2",
    r"\b([ab]c|air|bone)([lr]|left|right)\b": r"\1 \2",
}
_SYMBOLS = {  # Transducers, and the units that do not follow a number.
    r"(?<![a-z])(tdh|hda|dd|er|ip|koss ?r|eartone)[ -]?\d+[a-z]?(?![a-z])": " air ",
    r"(?<![a-z])(b[ -]?[78][12]w?|kh ?\d\d)(?![a-z\d])": " bone ",
    r"telephonics|sennheiser|etymotic|radioear": " ",
    r"(?<!\d)(?<!\d )db[ _-]?\(?([ac])(?![a-z.])": r" db \1weighted ",
    r"(?<!\d)(?<!\d )db[ _-]?\(?fs(?![a-z])": " db fullscale ",
    r"(?<!\d)(?<!\d )%": " percent ",
}
_ABBREVIATION = re.compile(r"\b(as|ad|le|re|li|og|od|oi|oe|der|[dg])\b(?=:? ([^\W\d_]+))", re.I)


@functools.lru_cache(maxsize=4096)
def meanings(text: str) -> frozenset[str]:
    """The ideas that the words of a header or label name.

    >>> sorted(meanings("InsertPhoneLeft")), sorted(meanings("not heard, twice"))
    (['air', 'left'], ['answer', 'no response', 'unknown'])
    """
    plain = "".join(c for c in unicodedata.normalize("NFD", text) if not unicodedata.combining(c))
    for symbol, word in _SYMBOLS.items():
        plain = re.sub(symbol, word, plain, flags=re.IGNORECASE)
    plain = _ABBREVIATION.sub(_in_context, plain)
    plain = re.sub(r"dB|kHz|KHz", lambda unit: f" {unit[0].lower()} ", plain)
    plain = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|\b[dl]'|\bNr\b", " ", plain)
    plain = " ".join(re.findall(r"[^\W\d_]+", plain.lower()))
    for phrase, word in _PHRASES.items():
        plain = re.sub(phrase, word, plain)
    return frozenset().union(*(_MEANINGS.get(word, {UNKNOWN}) for word in plain.split()))


def _in_context(abbreviation: re.Match[str]) -> str:
    """An ear's abbreviation that runs on into a phrase is an ordinary word, as in `as measured`."""
    word, text, said = abbreviation[1], abbreviation.string, meanings(abbreviation[2])
    before, after = text[: abbreviation.start()].strip(), text[abbreviation.end()]
    is_set_apart = word.isupper() and after != ":" and not (word == "AS" and text.isupper())
    is_linking = (word.lower() == "as" and before) or before.lower().endswith("db")
    is_label = "ear" in said or not said & {"filler", "condition", UNKNOWN}
    return word if is_set_apart or (is_label and not is_linking) else "the"


def is_understood(text: str) -> bool:
    """Whether `text` has words, and every one of them is known."""
    return bool(meanings(text)) and UNKNOWN not in meanings(text)


def is_label(text: str) -> bool:
    """Whether `text` is understood as a description of a point, which `error` is not."""
    others = {"irrelevant", "listener", "date", "time", "count"}
    return is_understood(text) and not meanings(text) & others
