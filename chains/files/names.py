"""Names as people type them: in any letter case, with stray spaces."""

import unicodedata
from collections.abc import Iterable
from typing import Any


def folded(name: object) -> str:
    """The spelling under which names are compared: "Arrival Rate" is "arrival_rate"."""
    return "_".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def spelled(name: Any, known: Iterable[str]) -> Any:
    """The one of `known` that is meant; if there is none, `name` as it is."""
    return next((each for each in known if folded(each) == folded(name)), name)
