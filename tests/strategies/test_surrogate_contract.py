import pytest

from orchestrator import plugins
from weakspot.testing import SurrogateContract


class TestEveryInstalledSurrogate(SurrogateContract):
    @pytest.fixture(autouse=True, params=plugins.names("surrogates"))
    def named(self, request):
        self.name = request.param
