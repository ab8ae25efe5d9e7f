"""From a formula's text to Python's syntax tree, with messages for the usual slips."""

import ast
import re
import warnings

from app.problem import limits
from app.problem.vocabulary import comma_hint
from app.support.errors import InputError

TOO_DEEP = (
    f"is nested more than {limits.FORMULA_DEPTH} levels deep, or has thousands of terms in a row. "
    "Simplify it, use vectors, or put groups of terms in parentheses."
)
_HINTS = (
    (r"\^", "Write a power as **, not ^."),
    (r"&", "Write `and`, not &."),
    (r"\|", "Write `or`, or abs(...), not |."),
    (r"(?<![=!<>])=(?!=)", "Write == to compare; a formula assigns nothing."),
    (r"\u2212|[\u2010-\u2015]", "Write a minus sign as the plain -."),
    (
        r"(?<![\w.])\d+\.?\d*\s*(?![eE][-+]?\d|(?:and|or|if|else)\b)[^\W\d]",
        "Write a product with *.",
    ),
)


def one_line(text: str) -> str:
    """`text` without comments and line breaks, and with its keywords in lower case."""
    if len(text) > limits.FORMULA_LENGTH:
        raise InputError(
            f"has {len(text):,} characters, and the limit is {limits.FORMULA_LENGTH:,}. Use "
            "vectors, or write the limit state in Python as an app.LimitState."
        )
    line = " ".join(re.sub(r"#.*", "", text).split())
    return re.sub(r"(?i)\b(and|or|not)\b(?= ?[\w(])", lambda word: word[0].lower(), line)


def parse_tree(line: str) -> ast.expr:
    """The syntax tree of a formula. Nothing is executed."""
    if not line:
        raise InputError("is empty. Give a number or a formula.")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(line, mode="eval").body
    except (RecursionError, MemoryError):
        raise InputError(TOO_DEEP) from None
    except (SyntaxError, ValueError) as error:
        if "too many nested" in str(error):
            raise InputError(TOO_DEEP) from None
        position = getattr(error, "offset", None) or len(line)
        near = line[max(0, position - 20) : position + 20]
        reason = str(getattr(error, "msg", error)).split(". ")[0].split(";")[0]
        raise InputError(f"cannot be read near '{near}': {reason}. {hint(line)}".strip()) from None


def hint(text: str) -> str:
    """The remedy for a slip that `text` seems to have, if any."""
    return next((remedy for slip, remedy in _HINTS if re.search(slip, text)), comma_hint(text))
