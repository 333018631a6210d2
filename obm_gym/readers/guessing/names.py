"""The column names that people use, and what each one means."""

import re
from functools import lru_cache


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


IMPRESSION = _words("impression impressiontype")
AD = _words("ad")
TYPES = IMPRESSION | _words(
    "impressions type types source src from left row u i node1 online arrival arrivals user query "
    "keyword customer request"
)
ADS = AD | _words(
    "ads advert advertisement advertiser target tgt dst dest destination to right col column v j "
    "node2 offline item product campaign bidder"
)
# These name the two ends of an edge in any graph, bipartite or not.
ENDS = _words("source src from left u i node1 target tgt dst dest destination to right v j node2")
WEIGHT = _words("weight weights")
WEIGHTS = WEIGHT | _words(
    "w wt reward rewards value val bid price score rating revenue profit payoff utility cpc cpm"
)
PROBABILITIES = _words("probability probabilities prob p proportion share percent percentage")
COUNTS = _words("count counts n frequency freq rate volume")
# Numbers that are never rewards, and numbers that may or may not be.
BOOKKEEPING = _words("id index key edge no time timestamp ts date datetime year day step t")
DOUBTFUL = PROBABILITIES | _words("cost distance dist rank length duration")
CAPACITIES = _words("capacity capacities adcapacity quota")
BUDGETS = _words("budget budgets adbudget dailybudget totalbudget")
STOCKS = {"capacities": CAPACITIES, "budgets": BUDGETS}
# By option: the names of its column of values, by rank.
VALUES = {"probabilities": [PROBABILITIES, COUNTS], **{kind: [STOCKS[kind]] for kind in STOCKS}}
# Words in the name of a log's column that counts arrivals, or that says when they came.
TALLIES = _words(
    "count counts cnt n num frequency freq volume total impressions impr imps searches queries "
    "requests arrivals views pageviews visits sessions hits trips rides bookings orders"
)
TIMES = _words("time timestamp ts t datetime date at year month week day hour minute step period")
REMARKS = _words("comment comments note notes remark remarks description memo")
# These mark a header but give no side: either of a task and a worker may be the one to arrive.
_NEUTRAL = _words(
    "task worker job machine driver rider buyer seller student school name label node"
)
_ALL = TYPES | ADS | WEIGHTS | COUNTS | BOOKKEEPING | DOUBTFUL | CAPACITIES | BUDGETS | _NEUTRAL
ASIDE = BOOKKEEPING | CAPACITIES | BUDGETS | REMARKS  # columns that are no part of an edge

TOTALS = _words("total totals grandtotal sum all")
BLANK = frozenset({"", "NA"})  # R writes an empty cell as NA
MISSING = _words("na nan null none nil inf infinity missing unknown")
# What databases and exports write in place of a label, in lower case and without brackets.
NO_LABEL = _words(r"na n/a nan null none nil \n missing unknown undefined - -- ? -1") | {"not set"}
SPREADSHEET_ERRORS = _words("#N/A #REF! #VALUE! #DIV/0! #NAME? #NUM! #NULL! #SPILL! #CALC!")


@lru_cache(maxsize=2**16)
def key(name: str) -> str:
    """A name without case, punctuation, units or "id", so that "Ad ID" and "ad" agree."""
    word = re.sub(r"\([^()]*\)|\[[^][]*]|[\W_]", "", name[:100].casefold())
    word = re.sub(r"^(?:edge|arrival)(?=weight|prob|count|rate|type)", "", word)
    return re.sub(r"(?<=.)(?:node)?(?:id|name|label|node)$", "", word) if word not in _ALL else word


def is_known(name: str) -> bool:
    """Whether `name` is a usual column name. Single letters are as likely to be labels."""
    return len(word := key(name)) > 1 and word in _ALL


def words(name: str) -> set[str]:
    """The whole of `name` as a key, and each word of "Max Bid", "max_bid" or "maxBid"."""
    return {key(name), *map(str.lower, re.findall("[A-Z]?[a-z]{2,}|[A-Z]{2,}", name[:100]))}


def is_weight(name: str) -> bool:
    """Whether a word of `name` means a weight and none says otherwise, as in "Bid Value"."""
    return bool(words(name) & WEIGHTS) and not words(name) & (BOOKKEEPING | COUNTS | DOUBTFUL)


def is_total(label: str) -> bool:
    """Whether a row that fits nowhere else is a total. "All" is too likely to be a label."""
    return key(label) in TOTALS - {"all"}


def is_unnamed(name: str) -> bool:
    """Whether `name` is what pandas or a spreadsheet puts above an index."""
    return name in ("", "#") or bool(re.fullmatch(r"Unnamed: \d+(\.\d+)?", name))


def is_missing(text: str) -> bool:
    return not (word := key(text)) or word in MISSING or text.startswith("#")


def shape(text: str) -> str:
    """`text` with 0 for each number, so that the members of a series such as u1, u2 agree."""
    return re.sub(r"\d+", "0", text)


def find(cells: list[str], keys: frozenset[str]) -> list[int]:
    """The columns whose names are among `keys`."""
    return [column for column, name in enumerate(cells) if name and key(name) in keys]


def names_both_sides(cells: list[str]) -> bool:
    return bool(find(cells, TYPES) and find(cells, ADS))


def is_standard(cells: list[str]) -> bool:
    """Whether a row holds one of the two documented pairs of names."""
    keys = set(map(key, cells))
    return bool(keys & IMPRESSION and keys & AD) or keys >= {"source", "target"}
