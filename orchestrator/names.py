"""How a parameter's name is written in a constraint or a rule."""

import keyword
import unicodedata

QUOTED_NAME = r"`(?:[^`]|``)*`"  # as in pandas: between backticks, with a backtick of its own doubled
CONSTANTS = {"true": True, "false": False, "anywhere": True}  # the last is the rule with no conditions


def spell_name(name: str) -> str:
    """The plainest spelling that a constraint reads as this name: `speed`, `ego.speed`, or between backticks."""
    if name not in CONSTANTS and all(_is_plain_word(word) for word in name.split(".")):
        return name
    return "`" + name.replace("`", "``") + "`"


def unquote_name(quoted: str) -> str:
    """The name in a match of `QUOTED_NAME`."""
    return quoted[1:-1].replace("``", "`")


def _is_plain_word(word: str) -> bool:
    return word.isidentifier() and not keyword.iskeyword(unicodedata.normalize("NFKC", word))
