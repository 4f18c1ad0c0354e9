import pytest

from tests.support.live import Served


@pytest.fixture
def serve(project):
    servers = []

    def serve(*arguments, **settings):
        servers.append(Served(project, *arguments, **settings))
        return servers[-1]

    yield serve
    assert not [server.process.said for server in servers if "Traceback" in server.process.said]
