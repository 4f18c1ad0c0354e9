"""Making Arrow columns of the user's values."""

import json
from typing import Any


def arrow_array(values: Any) -> Any:
    """A column has one type, so choices that mix numbers and texts all become texts."""
    import pyarrow as pa

    try:
        return pa.array(values)
    except (pa.ArrowException, OverflowError):
        return pa.array(
            [v if v is None or isinstance(v, str) else json.dumps(v) for v in values], pa.string()
        )
