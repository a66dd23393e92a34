"""What a column's type, unit and name say that it is."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal
from xml.etree.ElementTree import Element

from rtclean.channels.names import Channel, name_key
from rtclean.channels.positions import position
from rtclean.channels.units import unit_factor

Role = Literal["eeg", "ref", "trigger", "other"]

# These are matched against a whole name, with everything but letters and digits removed.
_COUNTER = re.compile(
    r"(sample|packet|package)?(counter|count|cnt)\d*|(sample|packet|package)(index|num\w*|id|no)"
)
_TRIGGER = re.compile(
    r"(hardware)?(markers?|trig|trg|triggers?|stim|sti|status|events?|digitalios?|dio|ttl){1,2}"
    r"(channel|stream|line|code|hardware|value|valueint|in|input)?\d*"
)
_EEG_KINDS = {"eeg", "exg", "ieeg", "ecog", "seeg"}
_VAGUE = {"", "signal", "data", "unknown", "none", "na"}
_OTHER_KINDS = re.compile(r"other|bio|mocap|position\w*|orientation\w*|gaze|pupil|audio|syst|time")
_OTHER_UNITS = re.compile(
    r"m?g|m/s\S*|(deg\w*|°|rad)(/s\w*|c)?|dps|%|percent|k?(ohms?|ω)|m?s|seconds|hz|dbm?|bpm"
)
# These are matched against each word of a name. Other sensors can look just like EEG, so only their names
# give them away; the words of book-keeping matter where the values cannot be seen or are still at rest.
_SENSORS = re.compile(
    r"(acc|accel\w*|gyr|gyro\w*|mag|magnetometer)[xyz]?|motion|(left|right)?aux\w*|misc|e[ck]g\w?|ppg\w*|gsr|eda"
    r"|temperature|bip"  # ANT's bipolar inputs may hold anything
    r"|heart\w*|cardiac|hr|ibi|pulse\w*|pleth\w*|bvp|s[ap]o|osat|oxygen|oxi?meter"
    r"|resp|respir\w*|breath\w*|(air)?flow|nasal\w*|cannula|therm(istor|ocouple)?|snor\w*|etco|effort"
    r"|thor?|thora\w+|chest|abdo?|abdom\w+|[lr]?legs?|tibialis"
    r"|phot|photic\w*|photo\w*|diode|light|stimtra[ck]+|audio|sound|mic|microphone|erg"
)
# These are matched against the first electrode in a name, which is LOC in "EEG LOC-A2".
_EYES = re.compile(
    r"[hv]eo[lrudb]?\d?|[lr]eo|[lr]oc|[lr][hv]e|[lis]o[12lr]|io"
    r"|(l|r|h|v|left|right)?eye(l|r|h|v|left|right|up|down|upper|lower)?\d?"
)
_MUSCLES = re.compile(
    r"(l|r|left|right)?(chin|submental|(sub)?mentalis|masseter|temporalis|frontalis|corrugator|zygomaticus)"
    r"(l|r|z|a|c|left|right)?\d?"
)
_NOT_ON_THE_SCALP = re.compile(r"cm[fs]?|drl|gnd|ground|dc\d+")  # common mode, ground and DC inputs
_BOOKKEEPING = re.compile(
    r"timestamps?|counter|interpolated?|battery\w*|validation\w*|quality|(raw)?cq|impedances?"
)
_SUSPECT = re.compile(
    r"\w*time|clock|index|sample|epoch|marker|event|flag|bit|buffer|bat|eq|imp|temp|mot|pow|analog|digital"
    r"|other|used|unnamed|pitch|roll|yaw"
)
_BANDS = re.compile(r"delta|theta|alpha|beta|gamma")
_NUMBERING = re.compile(r"(ch|chan|channel|col|column|c|v|var|x)?#")


@dataclass(frozen=True)
class Claim:
    """`role` stands if the claim is `firm`, and otherwise until the values say something else.

    Columns that are named by one rule share a `family`: the name with "@" for an electrode and "#" for a
    number. So RAW_TP9 has "raw@", and E12 has "e#".
    """

    role: Role
    why: str = ""  # "type", "unit" or "name"; empty if nothing is known
    firm: bool = False
    family: str = ""
    mistyped: bool = False  # it has the type EEG, though its name or unit says otherwise

    @property
    def numbered(self) -> bool:
        """Whether the name only counts columns, as Ch9 does."""
        return bool(_NUMBERING.fullmatch(self.family))


def claims(channels: Sequence[Channel]) -> list[Claim]:
    some_in_volts = any(unit_factor(channel.unit) for channel in channels)
    names = {_plain(channel.name) for channel in channels}
    families = _families(channels)
    is_dsi = any(_first_electrode(channel.name) == "cm" for channel in channels)
    # In EGI's caps E1 and E2 begin a long row. Alone among places on the head, they are a sleep lab's EOG.
    has_sleep_eog = families.count("e#") == 2 and names >= {"e1", "e2"} and "@" in families
    found = []
    for channel, family in zip(channels, families, strict=True):
        claim = _claim(channel, family, some_in_volts)
        if is_dsi and claim.role == "eeg" and re.fullmatch(r"x\d", _first_electrode(channel.name)):
            claim = Claim("other", "name", firm=True)  # a DSI headset's inputs for other sensors
        if has_sleep_eog and claim.role == "eeg" and family == "e#":
            claim = Claim("ref", "name", firm=True)
        if not claim.firm and _is_axis(_plain(channel.name), names):
            claim = Claim("other", "name", firm=True)
        mistyped = claim.role == "other" and _plain(channel.kind) in _EEG_KINDS
        found.append(replace(claim, family=family, mistyped=mistyped))
    return found


def is_counter(channel: Channel) -> bool:
    return any(_COUNTER.fullmatch(_plain(text)) for text in (channel.name, channel.kind))


def ref_kind(channel: Channel) -> str | None:
    text = f"{channel.kind} {channel.name}".upper()
    if stated := next((kind for kind in ("EMG", "EOG") if kind in text), None):
        return stated
    # Names such as EyeL and IO1 are also those of an eye tracker's columns and of digital inputs.
    is_voltage = _plain(channel.unit) in _VAGUE or unit_factor(channel.unit)
    if not is_voltage or _plain(channel.kind) not in _EEG_KINDS | _VAGUE:
        return None
    for electrode in (_plain(channel.name), _first_electrode(channel.name)):
        # Sleep labs call the eye electrodes E1 and E2, and measure them against a mastoid.
        if _EYES.fullmatch(electrode) or re.fullmatch(r"e[12][am][12]", electrode):
            return "EOG"
        if _MUSCLES.fullmatch(electrode):
            return "EMG"
    return None


def known_layout(channels: Sequence[Channel]) -> str | None:
    names = {_plain(channel.name) for channel in channels}
    if "counter" in names and names & {"interpolate", "interpolated"}:
        return "EmotivPRO"
    return "g.NEEDaccess" if "digitalios" in names else None


def _claim(channel: Channel, family: str, some_in_volts: bool) -> Claim:
    """The type EEG counts for less than a name, since EmotivPRO gives it even to its timestamps."""
    kind = _plain(channel.kind)
    if _TRIGGER.fullmatch(kind) or (_TRIGGER.fullmatch(_plain(channel.name)) and kind != "other"):
        return Claim("trigger", "name", firm=True)
    if is_counter(channel) or _has_word(_BOOKKEEPING, channel.name):
        return Claim("other", "name", firm=True)
    if ref_kind(channel):
        return Claim("ref", "name", firm=True)
    if _has_word(_SENSORS, channel.name) or ("@" in family and _BANDS.search(family)):
        return Claim("other", "name", firm=True)
    if _NOT_ON_THE_SCALP.fullmatch(_first_electrode(channel.name)):
        return Claim("other", "name", firm=True)
    if (
        _OTHER_KINDS.fullmatch(kind)
        or _has_word(_SENSORS, channel.kind)
        or _has_word(_BOOKKEEPING, channel.kind)
    ):
        return Claim("other", "type", firm=True)
    if family == "@":
        return Claim("eeg", "name", firm=True)
    if _OTHER_UNITS.fullmatch(channel.unit.strip(" ()[]").casefold()):
        return Claim("other", "unit", firm=True)
    if some_in_volts and _plain(channel.unit) not in _VAGUE and not unit_factor(channel.unit):
        return Claim("other", "unit")
    if _has_word(_SUSPECT, channel.name):
        return Claim("other", "name")
    if kind in _EEG_KINDS or re.fullmatch(r"e[ex]g\W*(channel)?[\W_]*\d+", channel.name.strip(), re.I):
        return Claim("eeg", "type")
    return Claim("eeg") if kind in _VAGUE else Claim("other", "type")


def _is_axis(name: str, names: set[str]) -> bool:
    """Whether it is one of three, such as rot_x, rot_y and rot_z. Those letters alone could be any names."""
    axes = (at for at, letter in enumerate(name) if letter in "xyz" and len(name) > 1)
    return any({name[:at] + letter + name[at + 1 :] for letter in "xyz"} <= names for at in axes)


def _families(channels: Sequence[Channel]) -> list[str]:
    by_number = [re.sub(r"\d+", "#", "".join(_words(channel.name))) or "#" for channel in channels]
    by_site = [_site_family(channel.name) for channel in channels]
    # C1 to C17 are column numbers, and A0 to A5 inputs, though some of them are also places on the head.
    # The members that are no such place give the whole family away.
    siteless = {family for family, site in zip(by_number, by_site, strict=True) if not site}
    counting = {family for family in siteless if family in ("a#", "m#") or _NUMBERING.fullmatch(family)}
    return [
        site if site and family not in counting else family
        for family, site in zip(by_number, by_site, strict=True)
    ]


def _site_family(name: str) -> str:
    """Such as "@" for C3 and Fpz-Cz, or "@value" for F3 Value. Empty if the name has no place on the head."""
    parts = re.findall(r"[^\W_]+", name_key(name))
    marked = "".join("@" if position(part) is not None else part for part in parts)
    return re.sub("@+", "@", marked) if "@" in marked else ""


def _first_electrode(name: str) -> str:
    """Without the reference that follows it, or the POL that Nihon Kohden puts before it."""
    return _plain(re.split("[-:]", name_key(name).removeprefix("pol "))[0])


def _plain(text: str) -> str:
    return re.sub(r"[\W_]+", "", name_key(text))


def _words(text: str) -> list[str]:
    """The words and numbers in a name such as OR_TIME_STAMP, FwClockTime or AccX1, in small letters."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold()
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"time[\W_]*stamp", "timestamp", spaced))


def _has_word(words: re.Pattern[str], text: str) -> bool:
    return any(words.fullmatch(word) for word in [*_words(text), *re.findall("[a-z]+", text.casefold())])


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
