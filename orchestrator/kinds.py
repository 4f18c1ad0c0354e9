"""A run's kinds: the system's own words for what went wrong, such as `off_road`."""

KIND = "kind"  # the key in a result, and the heading in a table


def split_kinds(text: str) -> list[str]:
    """Several are joined by `+`."""
    return text.split("+") if text else []
