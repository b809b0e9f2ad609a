"""What the words of a header say about its column: mainly whether, and how, it gives the time.

The patterns here are the library's vocabulary, in English and some other languages. Unless a
comment says otherwise, they are matched against `header_words(header)`, which is in lower case
and has single spaces between its words.
"""

import enum
import re
from collections.abc import Sequence

from ._cells import normalise_text, split_unit, strip_brackets


class TimeRank(enum.IntEnum):
    """How plainly a column, or a set of columns, is the time of the samples. Lower is plainer.

    Attributes:
        TIME_OR_DATE: It is named as the time or the date itself.
        COMBINED: It is put together from columns, such as a year, a month and a day.
        COUNT: It is named as a count of years, weeks, days or hours.
        HINT: Its header merely has a word of time in it, as "elapsed" and "prey_time" do.
        UNNAMED: Its header says nothing of time, but it holds dates or is the first column.
        UNRELATED: It is probably something else, such as the date of the analysis.
    """

    TIME_OR_DATE = 0
    COMBINED = 1
    COUNT = 2
    HINT = 3
    UNNAMED = 4
    UNRELATED = 5


# The parts of a date, which also serve as units of time. "yearday" is the day of the year.
DAYS_PER_UNIT = {
    "year": 365.25,
    "season": 91.3,
    "month": 30.44,
    "week": 7.0,
    "yearday": 1.0,
    "day": 1.0,
    "hour": 1 / 24,
    "minute": 1 / 1440,
    "second": 1 / 86_400,
}
# The names of each part: "yr" or "jahr" for a year, "doy" or "julian day" for a yearday.
_DATE_PART_NAMES = {
    "year": re.compile(r"(years?|yrs?)[24]?|yy(yy)?|jahr|ann[ée]e|años?|ano|anno|jaar|år|год|年"),
    "season": re.compile(r"seasons?|quarter|qtr|period|fortnight|decade|dekad|semester"),
    "month": re.compile(r"months?|mon|mo|mn|mth|mm|monate?|mois|m[eê]s|mese|maand|месяц|月"),
    "week": re.compile(r"(iso ?)?weeks?|wk|woy|week ?of ?year|wochen?|kw|semaines?|semanas?|週"),
    "yearday": re.compile(
        r"doy|yday|year ?day|day ?of ?(the )?year|julian( ?day)?|jd(ay)?|daynum|sdy"
    ),
    "day": re.compile(
        r"days?|dd|dy|da|mday|dom|day ?of ?(the )?month|tage?|jours?"
        r"|d[ií]as?|giorn[oi]|dag(en|ar)?|день|сутки|日|天"
    ),
    "hour": re.compile(r"hours?|hrs?|hh|stunden?|heures?|horas?"),
    "minute": re.compile(r"minutes?|mins?|mi|minuten|minutos?"),
    "second": re.compile(r"seconds?|secs?|ss|sekunden?"),
}
_UNIT_SYMBOLS = {"y": "year", "a": "year", "d": "day", "h": "hour", "s": "second"}

# Lists of alternatives, from which the patterns below are built.
_FILLER_WORDS = r"sampl(e|ed|ing)|collection|survey|calendar|obs|no|nr|num(ber)?|utc|gmt|local"
_DATE_WORDS = r"date|datum|fecha|date ?time|дата|日付|日期"
_TIME_WORDS = (
    r"t|times?|(uhr)?zeit|temps|tiempo|tempo|tijd|tid|timestamp|время|時間|时间|time iso8601"
)
_SAMPLE_LABEL_WORDS = (
    r"(sample|bottle|niskin|cast|haul|tow|rep(licate)?|tank|flask|vial|tube|well|plate|mesocosm|run"
    r"|trial|station|site|lake|location|plot|cruise|depth|layer|treatment)(id|no)?\b"
)

# The place between "Sample" and "Date" in the raw header "SampleDate".
_CAMEL_CASE_BOUNDARY = re.compile(r"(?<=[a-z])(?=[A-Z])")
# "time" and "h" in "time_h". The "#" of "bottle #" is a word too.
_WORD = re.compile(r"[^\W_]+|#")
# The "sampling" of "sampling day", or the "no" of "week no".
_FILLER = re.compile(rf"\b({_FILLER_WORDS})\b")
# "date" or "datum".
_DATE_NAME = re.compile(_DATE_WORDS)
# The "date" of "date of sampling" or of "sdate".
_MENTION_OF_DATE = re.compile(rf"\b({_DATE_WORDS})\b|date$")
# "time", "zeit" or "date 1". R and pandas number a header that is repeated.
_TIME_OR_DATE_NAME = re.compile(rf"({_TIME_WORDS}|{_DATE_WORDS})( ?\d)?")
# The "elapsed" of "elapsed min", the "time" of "prey time", or "sampled".
_TIME_HINT = re.compile(
    r"\b(date|days?|hours?|weeks?|elapsed|timepoint|zeitpunkt|age|generations?)\b|time\b"
    r"|^(when|sampled|collected|taken)\b"
)
# All but "prey" in "prey sampling time 2".
_NOT_THE_SUBJECT = re.compile(
    rf"{_TIME_HINT.pattern}|\b({_TIME_WORDS}|{_FILLER_WORDS})\d*\b|\b\d+\b"
)
# "ddmmyy", "yyyy-mm" or "mon/day/yr", in a header or a unit that still has its punctuation.
_DATE_TEMPLATE = re.compile(
    r"(yy(?:yy)?|mm|mon|ddd|dd|day|yr)[-/. ]?"
    r"(yy(?:yy)?|mm|mon|ddd|dd|day|yr)[-/. ]?"
    r"(yy(?:yy)?|mm|dd|yr)?"
)
# The other fields of a template, "dd" and "day", are "%d".
_STRPTIME_CODES = {"yyyy": "%Y", "yy": "%y", "yr": "%y", "mm": "%m", "mon": "%m", "ddd": "%j"}
# "hhmm", "hh mm" or "time of day".
_HHMM_NAME = re.compile(r"\b(hh ?mm|hrmn|time ?of ?day)")
# The "doubling" of "doubling time", the "analysed" of "date analysed", or the "day 1" that is left
# of "growth day-1".
_UNRELATED_TIME = re.compile(
    r"\b(doubling|generation time|residence|retention|turnover|development|duration|length|per"
    r"|rate|zone|flags?|qc|sun(rise|set)|end|stop|analy[sz]\w+|enter\w+|entry|modified|updated"
    r"|created|received|processed|counted)\b|(day|hour|week)s? 1$"
)
# "photoperiod", "incubation", or the "l d" that is left of "L:D".
_DURATION_NAME = re.compile(
    r"\b(photoperiod|l d|light|dark|tide|incubation|exposure|elapsed|hours|hrs)\b"
)
# The unit "mm:ss" or "m:ss".
_MINUTES_SECONDS_UNIT = re.compile(r"mm?:ss")
# "stime", "uhrzeit", "utc", "start", or an empty header.
_TIME_OF_DAY_NAME = re.compile(
    rf"time\b|\b({_TIME_WORDS}|hh|hhmm|hr|uhr|clock|tod|utc|gmt|local|start)\b|^$"
)
# "station", "tank 2" or "bottleid".
_SAMPLE_LABEL = re.compile(rf"\b({_SAMPLE_LABEL_WORDS})")
# "unit", or the "units" of "result units".
_UNITS_NAME = re.compile(r"\bunits?\b")
# "id", "row", "latitude", "#", "eventid", or any sample label.
_IDENTIFIER = re.compile(
    r"\b(id|no|nr|num(ber)?|n|index|idx|row|obs|record|unnamed|code|lat(itude)?|lon(gitude)?|group)"
    rf"\b|#|\w\wid$|\b{_SAMPLE_LABEL_WORDS}"
)


def header_words(header: str) -> str:
    """Return the words of a header without its unit, in lower case and joined by spaces.

    Both "SampleDate" and "sample_date (UTC)" give "sample date".
    """
    spaced = _CAMEL_CASE_BOUNDARY.sub(" ", strip_brackets(header))
    return " ".join(_WORD.findall(normalise_text(spaced)))


def _match_date_part(words: str) -> str | None:
    return next((part for part, names in _DATE_PART_NAMES.items() if names.fullmatch(words)), None)


def date_part(header: str) -> str | None:
    """Return the part of a date that a header names, as a key of `DAYS_PER_UNIT`, or None."""
    words = header_words(header)
    return _match_date_part(words) or _match_date_part(_FILLER.sub("", words).strip())


def date_parts(headers: Sequence[str]) -> list[str | None]:
    """Return the `date_part` of each header, corrected by the other headers.

    Directly after an hour, "mm" is the minute. With a month and no day, "date" is the day.
    """
    parts = list(map(date_part, headers))
    for i, words in enumerate(map(header_words, headers)):
        if words in ("mm", "mn") and i > 0 and parts[i - 1] == "hour":
            parts[i] = "minute"
        elif _DATE_NAME.fullmatch(words) and "month" in parts and "day" not in parts:
            parts[i] = "day"
    return parts


def time_unit(header: str, unit: str) -> str | None:
    """Return the unit of time that a column states, as a key of `DAYS_PER_UNIT`, or None.

    The header as a whole goes first ("day"), then the first word of its unit ("t [h]"), and then
    its single words from the last ("time_h").
    """
    words = [*normalise_text(unit).split()[:1], *reversed(header_words(header).split())]
    units = (_match_date_part(word) or _UNIT_SYMBOLS.get(word) for word in words)
    return date_part(header) or next(filter(None, units), None)


def canonical_time_unit(unit: str) -> str:
    """Spell a unit of time as a key of `DAYS_PER_UNIT`, or else return it as normalised text.

    One with a number in it, such as "10 days" or "days since 2000-01-01", stays text.
    """
    text = normalise_text(unit)
    first_word = text.partition(" ")[0].removesuffix(".")
    part = _match_date_part(first_word) or _UNIT_SYMBOLS.get(first_word)
    return part if part and not any(map(str.isdigit, text)) else text


def date_format_in_header(header: str, unit: str) -> str | None:
    """Translate a template such as "ddmmyy" or "mon/day/yr" into codes of `strptime`.

    The result has no punctuation, as in "%m%d%y". A template needs a year and another field.
    """
    for text in (normalise_text(header), normalise_text(unit), *header_words(header).split()):
        match = _DATE_TEMPLATE.match(text)
        if match is None:
            continue
        codes = [_STRPTIME_CODES.get(field, "%d") for field in match.groups() if field]
        distinct_fields = set(map(str.lower, codes))
        if len(distinct_fields) == len(codes) and "%y" in distinct_fields:
            return "".join(codes)
    return None


def time_rank(header: str) -> TimeRank | None:
    """Rank a header as a name of the samples' time, or return None if it does not suggest one."""
    words = header_words(header)
    if may_name_temperature(header):
        return TimeRank.HINT
    if _TIME_OR_DATE_NAME.fullmatch(words) or date_format_in_header(header, ""):
        return TimeRank.TIME_OR_DATE
    if date_part(header) in ("year", "week", "yearday", "day", "hour"):
        return TimeRank.COUNT
    has_hint = _TIME_HINT.search(words) or names_dates(header, "")
    return TimeRank.HINT if has_hint and not names_unrelated_time(header) else None


def time_subject(header: str) -> set[str]:
    """Return the words that say whose time a column is: {"prey"} for "prey_time"."""
    return set(_NOT_THE_SUBJECT.sub("", header_words(header)).split())


def names_time(header: str) -> bool:
    """Return whether a header names the time outright, as "time", "date" and "day" do."""
    return time_rank(header) in (TimeRank.TIME_OR_DATE, TimeRank.COUNT)


def names_dates(header: str, unit: str) -> bool:
    """Return whether a header or its unit says that the column holds dates."""
    mentions_date = _MENTION_OF_DATE.search(header_words(header))
    return bool(mentions_date or date_format_in_header(header, unit))


def names_hhmm(header: str, unit: str) -> bool:
    """Return whether a header or its unit says that a number such as 930 means 9:30."""
    return any(_HHMM_NAME.search(header_words(text)) for text in (header, unit))


def may_name_temperature(header: str) -> bool:
    """Return whether the name is a capital T, which may stand for temperature or for time."""
    name, _ = split_unit(header)
    return name == "T"


def names_unrelated_time(header: str) -> bool:
    """Return whether a header names a time other than that of sampling, such as a doubling time."""
    return bool(_UNRELATED_TIME.search(header_words(header)))


def names_duration(header: str, unit: str) -> bool:
    """Return whether a column of clock times or hours is named as something but the time of day.

    A photoperiod of 16:08 is an example.
    """
    return bool(
        _DURATION_NAME.search(header_words(header))
        or _MINUTES_SECONDS_UNIT.match(normalise_text(unit))
        or names_unrelated_time(header)
    )


def names_time_of_day(header: str) -> bool:
    """Return whether a header suits a time of day. An empty header does."""
    return bool(_TIME_OF_DAY_NAME.search(header_words(header))) or date_part(header) == "hour"


def names_sample_label(header: str) -> bool:
    """Return whether a column says which sample a row is from, as a station or a depth does."""
    return bool(_SAMPLE_LABEL.search(header_words(header))) and not names_units(header)


def names_units(header: str) -> bool:
    """Return whether a column is named as holding the units of another."""
    return bool(_UNITS_NAME.search(header_words(header)))


def names_identifier(header: str) -> bool:
    """Return whether a column's numbers identify a row, a sample or a place."""
    return bool(_IDENTIFIER.search(header_words(header)))
