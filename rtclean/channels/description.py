"""The channels in an LSL stream's description, which an XDF file stores as it was sent."""

from xml.etree.ElementTree import Element

from rtclean.channels.names import Channel
from rtclean.channels.units import unit_factor


def described_channels(info: Element, count: int) -> tuple[Channel, ...]:
    """One Channel for each of `count` columns, however little `info`, the <info> element, says of them."""
    listed = info.findall("desc/channels/channel") or info.findall("desc/channel")
    listed += [Element("channel")] * (count - len(listed))
    in_counts = info.findtext("channel_format", "").strip().startswith("int")
    return tuple(_described_channel(node, number, in_counts) for number, node in enumerate(listed[:count], 1))


def _described_channel(node: Element, number: int, in_counts: bool) -> Channel:
    # Programs differ in how they spell a tag. Of two with one name, the first counts.
    tags = {tag.tag.lower().replace("_", ""): (tag.text or "").strip() for tag in reversed(node)}
    unit = tags.get("unit") or tags.get("units", "")
    # Brain Products' programs list the size of a count even when they send microvolts, and some versions
    # call their whole counts microvolts.
    unscaled = unit_factor(unit) is None or (in_counts and unit_factor(unit) == 1)
    count_size = f"{tags.get('scalingfactor') or 0}µV"
    if unscaled and unit_factor(count_size):
        unit = count_size
    return Channel(tags.get("label") or tags.get("name") or f"Ch{number}", tags.get("type", ""), unit)
