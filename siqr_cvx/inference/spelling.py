"""The names that R's quantreg gives to kinds of standard error."""

from typing import Any

R_SPELLINGS = {"ker": "kernel", "boot": "bootstrap"}


def read_se(se: Any) -> Any:
    """Return a choice of `se` under this library's name for it. Anything else is left as it is."""
    return R_SPELLINGS.get(se, se) if isinstance(se, str) else se
