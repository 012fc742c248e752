import pytest

from tests.integration.broker import Mosquitto
from tests.integration.pdc import Pdc
from tests.integration.site import Site, stream


@pytest.fixture
def site(tmp_path):
    """The PDC and the broker run; the test starts the daemon."""
    with Pdc(stream().configuration_frame()) as pdc, Mosquitto(tmp_path) as broker:
        site = Site(tmp_path, pdc, broker)
        with site.daemon:
            yield site
        print(site.daemon.log)  # shown if the test failed
        assert "Traceback" not in site.daemon.log
