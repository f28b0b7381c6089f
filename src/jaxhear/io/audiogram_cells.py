"""What the cells of an audiogram table mean."""

import re
import unicodedata

_WORDS = {
    "left": "l left le lt as links linkes li gauche g og izquierdo izquierda izq oi sinistro "
    "sinistra sx esquerdo esquerda oe linker linkeroor venstre vanster vasen lewe",
    "right": "r right re rt ad rechts rechtes droit droite d od derecho derecha der destro destra "
    "dx direito direita rechter rechteroor hojre høyre højre hoger oikea prawe",
    "frequency": "f freq frequency frequencies frequenz frequence frecuencia frequenza frequencia "
    "frequentie frekvens taajuus hz khz cf cfs",
    "ear": "ear side ohr seite oreille cote oido orecchio ouvido orelha oor ore øre ora korva",
    "level": "threshold thresholds level levels loss db dbhl hl schwelle horschwelle pegel "
    "horverlust seuil niveau perte umbral nivel soglia livello limiar drempel gehoorverlies",
    "listener": "id name listener subject participant patient person seqn nom nombre naam proband",
    "sound pressure": "spl dbspl",
    "other test": "bone bc ucl mcl ldl knochenleitung kl osseuse sd masking",
}
_MEANINGS = {word: meaning for meaning, words in _WORDS.items() for word in words.split()}
_NOT_MEASURED = {"", "-", "--", "—", ".", "na", "n/a", "#n/a", "nan", "null", "none", "cnt", "dnt"}
_NO_RESPONSE = re.compile(r"(\d+ ?)?(nr|n/r|no response|↓)|[>≥]=? ?\d+.*|\d+\+")
_FREQUENCY = re.compile(r"(\d*[.,]?\d+|\d\d?[ ',.]\d{3}(?:[.,]0+)?)[ _]?(k?) ?[(\[]?(k?hz)?[)\]]?")
_LEVEL = re.compile(r"([-+]?\d*[.,]?\d+(?:e[-+]?\d+)?) ?(db ?\(?(hl)?\)?|hl)?")
_NHANES = re.compile(r"auxu(500|\dk)(\d?)([lr])")


def meanings(cell: str) -> set[str]:
    """The ideas that the words of a header or label name, in any of several languages."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|\b[dl]'", " ", cell)
    plain = "".join(c for c in unicodedata.normalize("NFD", spaced) if not unicodedata.combining(c))
    return {
        _MEANINGS[word] for word in re.findall(r"[^\W\d_]+", plain.lower()) if word in _MEANINGS
    }


def ear_named(cell: str) -> str | None:
    """The one ear that a cell names, if it does."""
    ears = meanings(cell) & {"left", "right"}
    return ears.pop() if len(ears) == 1 else None


def parse_frequency(cell: str) -> float | None:
    """Hz from `1000`, `1 000 Hz`, `1k` or `1,5 kHz`. A bare number up to 20 is in kHz."""
    match = _FREQUENCY.fullmatch(cell.strip().lower())
    if not match:
        return None
    digits, unit = match[1], match[2] + (match[3] or "")
    if "k" not in unit and (grouped := re.fullmatch(r"([1-9]\d?)[ ',.](\d{3})([.,]0+)?", digits)):
        return float(grouped[1] + grouped[2])
    try:
        value = float(digits.replace(",", "."))
    except ValueError:
        return None
    return round(value * 1000, 6) if "k" in unit or (value <= 20 and not unit) else value


def parse_column(cell: str) -> tuple[float, str | None] | None:
    """The frequency and ear in a header such as `500`, `L_1k`, `2 kHz right` or `AUXU4KR`."""
    if nhanes := _NHANES.fullmatch(cell.lower()):
        frequency = None if nhanes[2] == "2" else parse_frequency(nhanes[1])  # 2 is the retest.
        return (frequency, ear_named(nhanes[3])) if frequency else None
    parts = re.fullmatch(r"(\D*?)(\d[\d.,' ]*[ _]?(?:k?hz|k)?)(\D*)", cell, re.IGNORECASE)
    frequency = parse_frequency(parts[2].strip("_")) if parts else None
    if not parts or not frequency:
        return None
    words = re.findall(r"[^\W\d_]+", f"{parts[1]} {parts[3]}")
    if all(meanings(word) & {"left", "right", "frequency", "level", "ear"} for word in words):
        return frequency, ear_named(" ".join(words))
    return None


def parse_level(cell: str) -> float | str | None:
    """dB HL, or the reason why there is no threshold, or None if the cell makes no sense."""
    text = cell.strip().lower()
    number = _LEVEL.fullmatch(text)
    value = float(number[1].replace(",", ".")) if number else None
    if value == 666 or _NO_RESPONSE.fullmatch(text):
        return "no response"
    return "not measured" if value == 888 or text in _NOT_MEASURED else value
