"""What a run gave."""

from typing import Annotated

from pydantic import BeforeValidator

from orchestrator.campaign.section import Section


def _encodable(text: object) -> object:
    """An argument or a file's name may be no UTF-8, and no view could ever show it."""
    return text.encode("utf-8", "replace").decode() if isinstance(text, str) else text


Text = Annotated[str, BeforeValidator(_encodable)]


class Outcome(Section):
    """Either metrics, or an error. An error is never a failure or a pass."""

    metrics: dict[Text, float] = {}
    """Every number that the system gave, in the user's units and sign."""
    error: Text = ""
    """Why there are no metrics."""
    seconds: float | None = None
    """How long the run took, if it was timed."""
