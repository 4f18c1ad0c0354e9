import pytest

from weakspot.testing import strategies


@pytest.fixture(scope="session")
def evidence_of():
    return strategies.evidence_of
