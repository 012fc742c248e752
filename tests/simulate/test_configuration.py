import pytest

from slicd.config.loading import parse_config
from slicd.simulate.configuration import configuration_yaml
from slicd.simulate.grids import ieee118, meshed
from tests.simulate.networks import awkward


@pytest.mark.parametrize("network", [ieee118(accuracy="0.3", balanced=True), meshed(20), awkward()])
def test_the_written_configuration_reads_back_as_the_same_network(network):
    again = parse_config(configuration_yaml(network)).network
    assert again.lines == network.lines
    assert again.balanced_buses == network.balanced_buses
    assert again.channels.keys() == network.channels.keys()
    for name, channel in network.channels.items():
        other = again.channels[name]
        assert {**vars(other), "phasors": 0} == {**vars(channel), "phasors": 0}
        assert [p.name for p in other.phasors] == [p.name for p in channel.phasors]
        assert [p.gain for p in other.phasors] == pytest.approx([p.gain for p in channel.phasors])


def test_further_sections_are_kept():
    sources = [{"name": "pdc", "url": "tcp://127.0.0.1:4712"}]
    config = parse_config(configuration_yaml(ieee118(), schedule={"window": "1h"}, sources=sources))
    assert config.schedule.window_s == 3600
    assert config.sources[0].url == "tcp://127.0.0.1:4712"
