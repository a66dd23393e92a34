"""What the page checks and says before a start, during a pause and at the end."""

import math
from pathlib import Path
from typing import Any

from rtclean.experiments.page import Message
from rtclean.experiments.progress import Progress
from rtclean.experiments.protocol import Protocol, Speller
from rtclean.experiments.screen import ADVICE, Screen
from rtclean.experiments.texts import fill
from rtclean.experiments.timing import collisions

MAX_TICK_S = 0.0021  # browsers round their clocks to 1 ms or finer, unless told to hide the time
MAX_CLOCK_ERROR_S = 0.05
RISKIEST_HZ = (15, 25)  # Fisher et al. 2005
SEIZURES = (
    "This session flickers, which can cause a seizure. Ask the participant about epilepsy first, and stay "
    "in the room."
)
MAY_SLEEP = "This browser cannot keep the screen awake. Turn off that computer's sleep and screen saver."

Note = tuple[str, str]  # "bad" or "good", and a sentence


def riskiest_flicker(protocol: Protocol) -> str:
    """A warning if any flicker or flash has a rate that provokes seizures most; otherwise empty."""
    flashes = [1 / (block.flash + block.gap) for block in protocol.blocks if isinstance(block, Speller)]
    low, high = RISKIEST_HZ
    risky = ", ".join(f"{freq:.3g}" for freq in sorted({*protocol.freqs, *flashes}) if low <= freq <= high)
    return (
        f"The risk of a seizure is highest at {low} to {high} Hz, and this uses {risky} Hz." if risky else ""
    )


def page_fault(message: Message, screen: Screen) -> str:
    """What the page has found wrong with its clock, its sound or its screen; empty if nothing."""
    fault = browser_fault(message)
    if not fault and message.refresh and (too_slow := screen.rate_fault(message.refresh)):
        return f"{too_slow} {ADVICE}"
    return fault


def browser_fault(message: Message) -> str:
    if message.tick > MAX_TICK_S:
        return (
            f"This browser's clock moves in steps of {1000 * message.tick:.0f} ms, too coarse to time a "
            "stimulus. Use another browser, or turn off its protection against fingerprinting."
        )
    if message.unplayable:
        names = ", ".join(Path(path).name for path in message.unplayable)
        return f"This browser cannot play {names}. Convert it to WAV, and start rtclean again."
    if message.sound == "blocked":
        return "This browser plays no sound. Check the speakers, allow sound here, and play the test sound."
    return ""


def unfinished_check(message: Message, clock_error: float) -> str:
    """What the page has yet to find out; empty if nothing."""
    if not message.refresh or clock_error == math.inf:
        return "Measuring the screen and the clock."
    if clock_error > MAX_CLOCK_ERROR_S:
        return f"The page's clock is known only to {1000 * clock_error:.0f} ms, as the network is too slow."
    return "Loading the sounds." if message.sound == "loading" else ""


def notes(protocol: Protocol, message: Message, clock_error: float, electrodes: dict[str, Any]) -> list[Note]:
    """The findings that do not forbid a start."""
    bad = [f"{name}: {e['verdict']}. {e['advice']}" for name, e in electrodes.items() if e["fault"]]
    good = [f"{len(electrodes) - len(bad)} electrodes are ok."] if len(electrodes) > len(bad) else []
    if message.refresh and clock_error < math.inf and message.tick <= MAX_TICK_S:
        good.append(f"The screen shows {message.refresh:.0f} frames a second.")
        good.append(f"The clock is right to within {math.ceil(1000 * clock_error)} ms.")
        bad += [f"On this screen, {clash}" for clash in collisions(protocol.freqs, message.refresh).values()]
        if protocol.flashes and message.unsteady > protocol.max_dropped:
            bad.append(f"The screen is dropping {message.unsteady:.0%} of its frames. {ADVICE}")
    if risk := riskiest_flicker(protocol):
        bad.append(risk)
    if not message.awake:
        bad.append(MAY_SLEEP)
    return [("bad", line) for line in bad] + [("good", line) for line in good]


def start_page(protocol: Protocol, progress: Progress, has_doubts: bool) -> dict[str, str]:
    texts = protocol.texts
    seconds = protocol.blocks[0].intro + progress.seconds_from(progress.planned[0])
    return {
        "title": protocol.title,
        "message": fill(texts.duration, minutes=math.ceil(seconds / 60)),
        "start": texts.start_anyway if has_doubts else texts.start,
    }


def end_page(protocol: Protocol, progress: Progress, reason: str, complete: bool) -> dict[str, str]:
    texts = protocol.texts
    outcomes = (progress.outcome(number) for number in range(1, len(protocol.blocks) + 1))
    lines = [*filter(None, outcomes), texts.complete if complete else reason]
    return {"title": texts.thanks if complete else texts.ended, "message": "\n".join(lines)}
