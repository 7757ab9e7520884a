"""What the names of rows and columns tell."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from dasknys._readers.text.cells import is_text

_THINGS = "sample|subject|patient|participant|user|customer|otu|gene|feature|record|item|cell|row"
# These count only over distinct whole numbers: a copy number is a measurement.
_NUMBERING = re.compile(
    r"(.*[\W_])?(no|nr|num|number|code|key|barcode|accession|serial)\.?"
    r"|specimen|plot|animal|mouse|individual|case|participant|probe|entrez.*",
    re.I,
)
_CHROMOSOME = re.compile(r"#?(chr|chrom|chromosome|contig|seqnames?)", re.I)
_POSITION = re.compile(
    r"(chrom|tx|gene)?[\W_]?(start|end|stop|length|width|pos|position|bp|strand)|\(?c\)?m", re.I
)
_PEDIGREE = {"PAT", "MAT", "SEX", "PHENOTYPE"}
_MOTHUR = [["label", "group", count] for count in ("numotus", "numasvs")]
_CODE = re.compile(
    r"class|label|target|group|batch|sex|gender|cluster|replicate|rep|n|count|year", re.I
)
# Not any word that ends in "id": acid and lipid are measurements.
_IDENTIFIER = re.compile(
    rf"(?i:#?(.*[\W_])?ids?|({_THINGS})[\W_]?(id|name|no\.?|number))|.*[a-z0-9](ID|Id)|[FIU]ID"
)
_LABELS = re.compile(r"#?(.*[\W_])?(index|name|sample|row)s?|unnamed: 0|subject|patient", re.I)


def names_identifiers(name: str) -> bool:
    return bool(_IDENTIFIER.fullmatch(name))


def names_labels(name: str) -> bool:
    """Of a first column, where vaguer names count too."""
    return names_identifiers(name) or bool(_LABELS.fullmatch(name))


def names_a_numbering(name: str) -> bool:
    return bool(_NUMBERING.fullmatch(name))


def names_a_code(name: str) -> bool:
    """Whole numbers under it are more likely a category or a count of cases than a measurement."""
    return bool(_CODE.fullmatch(name))


def annotations(names: Sequence[str]) -> set[int]:
    """Find the columns that place a row on a genome, in a pedigree, or in mothur's analysis."""
    found = {j for j, name in enumerate(names[:20]) if _CHROMOSOME.fullmatch(name)}
    if found:
        found |= {j for j, name in enumerate(names[:20]) if _POSITION.fullmatch(name)}
    if [name.lower() for name in names[:3]] in _MOTHUR:
        found |= {0, 2}
    if _PEDIGREE.issubset(names[:20]):
        found |= {j for j, name in enumerate(names[:20]) if name in _PEDIGREE}
    return found


def counts_up(cells: Sequence[str]) -> bool:
    """0, 1, 2, ... or 1, 2, 3, ..., as pandas and R number rows and columns."""
    return any(all(cell == str(k) for k, cell in enumerate(cells, start)) for start in (0, 1))


def are_identifiers(cells: Sequence[str]) -> bool:
    return all(cell.isdigit() or is_text(cell) for cell in cells) and len(set(cells)) == len(cells)


def order_among(names: Sequence[str], labels: Sequence[str]) -> np.ndarray | None:
    """Where each label is among the names, if they are the same but for their order."""
    if len(names) != len(labels) or len(labels) < 2:
        return None
    for spelling in (str, _as_r_spells, _loosely):
        places = {spelling(name): k for k, name in enumerate(names)}
        order = [places.get(spelling(label), -1) for label in labels]
        if sorted(order) == list(range(len(names))):
            return np.array(order)
    return None


def same_labels(names: Sequence[str], labels: Sequence[str]) -> bool:
    return order_among(names, labels) is not None


def _as_r_spells(name: str) -> str:
    """R puts an X before a column's name that starts with a digit, and dots for other marks."""
    return re.sub(r"\W", ".", name.removeprefix("X"))


def _loosely(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def share_labels(first: Iterable[str], second: Iterable[str]) -> bool:
    ours, theirs = ({unicodedata.normalize("NFC", each) for each in own} for own in (first, second))
    return 3 * len(ours & theirs) >= max(1, min(len(ours), len(theirs)))
