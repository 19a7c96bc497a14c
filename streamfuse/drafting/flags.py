"""Finds the columns of quality flags, the values that each is for, and which flags are good."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import compress

from streamfuse.config.source import Field, Source
from streamfuse.drafting import names
from streamfuse.drafting.preview import Preview, Setting, Settings, listed
from streamfuse.formats.numbers import BLANKS, label

_MOST_FLAGS = 30  # a column with more values holds something else, such as an air quality index
_DEFAULT = {"", *map(label, Source().good)}
# As a flag, or as its meaning in CF. What was not checked counts as good, as an empty flag does.
_GOOD = re.compile(
    r"(probably |quality )?(good|ok|okay|valid|pass|passed|normal|accepted|approved)( data| value)?"
    r"|no qc.*|no quality control|not (evaluated|checked|assessed)|unchecked|unknown"
)
_BAD = re.compile(r"(probably )?(bad|invalid|fail|failed|suspect|rejected|error|fault)( data)?")


def add_quality(
    preview: Preview, values: Mapping[Field, Settings], free: list[Field]
) -> list[Field]:
    """Give each value its column of flags, and return those. One that is not used gets a note."""
    columns = {name: list(map(label, preview.columns[name])) for name in free}
    flags = [name for name, labels in columns.items() if _holds_flags(preview, name, labels)]
    named = [name for name in flags if _is_named(preview, name)]
    used = []
    for name in dict.fromkeys(named + flags):
        owners = _owners(preview, name, values, free, is_alone=(named or flags) == [name])
        if owners is None:
            continue
        cells = (map(label, preview.columns[each]) for each in owners or values)
        is_read = [not BLANKS.issuperset(row) for row in zip(*cells, strict=True)]
        counts = Counter(compress(columns[name], is_read))
        good = _good(name, counts, preview.meanings.get(name, {}))
        takers = [each for each in owners if "fields.quality" not in values[each]]
        if not (good and takers):
            if len(counts) > 1 or not (good or _DEFAULT.issuperset(counts)):
                preview.cautions.append(
                    f"{listed([name])} seems to hold flags ({listed(counts, 6)}), and is not used. "
                    "If it marks bad readings, name it in `fields.quality`, and list the good "
                    "flags in `good`"
                )
            continue
        kept, bad = good & counts.keys(), counts.keys() - good
        why = f"guess: {listed(sorted(bad), 6)} is bad; see `good`" if bad else "guess"
        for value in takers:
            values[value]["fields.quality"] = Setting(name, why)
            if kept - _DEFAULT or bad & _DEFAULT or name in preview.meanings:
                listing = [int(k) if re.fullmatch("0|[1-9]", k) else k for k in sorted(good - {""})]
                values[value]["good"] = Setting(listing)
        is_plain = (kept - {""}, bad) == ({"0"}, {"1"}) or any(_says(_GOOD, k) for k in kept)
        if bad and not is_plain and name not in preview.meanings:
            preview.cautions.append(
                f"in {listed([name])}, {listed(sorted(kept))} was taken for good and "
                f"{listed(sorted(bad), 6)} for bad. If that is wrong, set the draft's `good`"
            )
        used.append(name)
    return used


def may_be_flags(name: Field, texts: Iterable[str]) -> bool:
    """Whether a column's name, or a word such as Invalid in it, speaks of quality."""
    is_named = names.QUALITY.search(str(name)) or names.STATUS.search(str(name))
    return bool(is_named) or any(_says(_BAD, text) for text in texts)


def _is_named(preview: Preview, name: Field) -> bool:
    return name in preview.meanings or bool(names.QUALITY.search(str(name)))


def _holds_flags(preview: Preview, name: Field, labels: Sequence[str]) -> bool:
    distinct = set(labels) - BLANKS
    if not 0 < len(distinct) <= _MOST_FLAGS or names.ZONE.search(str(name)):
        return False
    return _is_named(preview, name) or (len(set(labels)) > 1 and may_be_flags(name, distinct))


def _words(name: Field) -> set[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", names.slug(name))
    return set(re.findall(r"[^\W_]+", spaced.lower()))


def _owners(
    preview: Preview, flag: Field, values: Collection[Field], free: Sequence[Field], is_alone: bool
) -> list[Field] | None:
    """The values that a column of flags is for. None if it is for another column."""
    if flag in preview.flagged:
        return [each for each in values if each in preview.flagged[flag]] or None
    subject = {word for word in _words(flag) if not names.QUALITY.fullmatch(word)}
    subject -= {word for word in subject if names.STATUS.fullmatch(word)}
    others = [each for each in free if each != flag and not names.QUALITY.search(str(each))]
    columns = {each: _words(each) for each in (*values, *others)}
    # The column that it names, or the longest that its name holds, or those that hold its name.
    within = [each for each, words in columns.items() if words and words <= subject]
    longest = max((len(columns[each]) for each in within), default=0)
    named = [each for each in within if len(columns[each]) == longest]
    named = named or [each for each, words in columns.items() if subject and subject < words]
    if named:
        return [each for each in named if each in values] or None
    return list(values) if is_alone else []


def _good(name: Field, counts: Counter[str], meanings: Mapping[str, str]) -> set[str]:
    """The labels of the good flags, or none if that cannot be told."""
    blank = {"", *(BLANKS & counts.keys())}
    if good := {flag for flag, meaning in meanings.items() if _says(_GOOD, meaning)}:
        return good | blank
    marks = Counter({flag: count for flag, count in counts.items() if flag not in blank})
    words = {flag for flag in marks if _says(_GOOD, flag)}
    if marks and all(flag in words or _says(_BAD, flag) for flag in marks):
        return words | blank
    if not names.QUALITY.search(str(name)):  # in a status, numbers may say anything
        schemes = [words]
    elif "valid" in _words(name):
        schemes = [words | {"1", "true", "yes"}]
    elif marks["1"] > max(marks["0"], marks["4"]) and marks["4"]:
        # In QARTOD, Argo and OceanSITES, 1 is good and 4 bad, and 0 and 2 are not known to be bad.
        schemes = [{"0", "1", "2"}]
    else:
        is_one_good = not marks["0"] and marks.total() > counts.total() / 2
        # Among blanks, a rare "true" marks the readings that are flagged.
        rare = {"true"} if marks["true"] < counts.total() / 2 else set()
        schemes = [(words | _DEFAULT) - rare, {"1"} if is_one_good else set()]
    fitting = [each for each in schemes if sum(marks[flag] for flag in each) > marks.total() / 2]
    return fitting[0] | blank if fitting else set()


def _says(words: re.Pattern[str], text: str) -> bool:
    return bool(words.fullmatch(text.lower().replace("_", " ")))
