"""The channels in an LSL stream's description, which an XDF file stores as it was sent."""

from xml.etree.ElementTree import Element

from rtclean.channels.names import Channel
from rtclean.channels.units import unit_factor


def described_channels(info: Element, count: int) -> tuple[Channel, ...]:
    """One Channel for each of `count` columns, however little `info`, the <info> element, says of them."""
    listed = info.findall("desc/channels/channel") or info.findall("desc/channel")
    listed += [Element("channel")] * (count - len(listed))
    in_counts = info.findtext("channel_format", "").strip().startswith("int")
    return tuple(_channel(node, number, in_counts) for number, node in enumerate(listed[:count], 1))


def _channel(node: Element, number: int, in_counts: bool) -> Channel:
    said = {tag.tag.lower().replace("_", ""): (tag.text or "").strip() for tag in reversed(node)}
    unit = said.get("unit") or said.get("units", "")
    # Brain Products' programs list the size of a count even when they send microvolts, and some versions
    # call their whole counts microvolts.
    unscaled = unit_factor(unit) is None or (in_counts and unit_factor(unit) == 1)
    if unscaled and unit_factor(step := f"{said.get('scalingfactor') or 0}µV"):
        unit = step
    return Channel(said.get("label") or said.get("name") or f"Ch{number}", said.get("type", ""), unit)
