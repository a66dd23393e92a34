from xml.etree.ElementTree import fromstring

import pytest

from rtclean.channels.declared import described_channels
from rtclean.channels.units import unit_factor


def described(*channels, count=None, form="float32"):
    listed = "".join(f"<channel>{tags}</channel>" for tags in channels)
    info = fromstring(
        f"<info><channel_format>{form}</channel_format><desc><channels>{listed}</channels></desc></info>"
    )
    return described_channels(info, count or len(channels))


def test_a_name_is_the_label_or_the_name_or_the_columns_number():
    channels = described("<name>x</name><label> Fz </label>", "<name>Cz</name>", "", count=4)
    assert [channel.name for channel in channels] == ["Fz", "Cz", "Ch3", "Ch4"]


@pytest.mark.parametrize(
    ("unit", "stated", "factor"),
    [("INT_16", "0.100000", 0.1), ("", "4.88e-2", 0.0488), ("microvolts", "0.1", 1), ("raw", "x", None)],
)
def test_a_scaling_factor_applies_to_counts_only(unit, stated, factor):
    (channel,) = described(f"<unit>{unit}</unit><scalingfactor>{stated}</scalingfactor>")
    assert unit_factor(channel.unit) == factor


def test_integers_with_a_scaling_factor_are_counts_though_called_microvolts():
    (channel,) = described("<unit>microvolts</unit><scaling_factor>0.5</scaling_factor>", form="int16")
    assert unit_factor(channel.unit) == 0.5
