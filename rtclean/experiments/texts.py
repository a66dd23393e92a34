"""What the page says to the participant in every protocol. A protocol's `[texts]` table translates it."""

import re

from pydantic import BaseModel, ConfigDict


class Texts(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, str_min_length=1, str_max_length=600)

    language: str = "en"
    duration: str = "About {minutes} min"
    seizure_heading: str = "Flashing light can cause seizures"
    seizure_warning: str = (
        "This session flickers. Do not take part if you or a close relative has epilepsy or has ever had a "
        "seizure. A first one can come without warning, so have someone stay with you. Stop at once if you "
        "feel dizzy, sick or strange."
    )
    lower_contrast: str = "Use lower contrast. It is easier on the eyes, but it does not prevent seizures."
    escape: str = "Press Esc at any time to blank the screen."
    sound: str = "This session needs sound. Put on the headphones, or turn up the speakers."
    play_sound: str = "Play a test sound"
    heard_sound: str = "I heard it"
    untested_sound: str = "Play the test sound, and tick the box if you hear it."
    sit_still: str = "Please sit still and relaxed while the signal is checked."
    other_window: str = "The session is running in another window."
    wait: str = "Please wait for the operator."
    start: str = "Start"
    start_anyway: str = "Start anyway"
    paused: str = "Paused"
    resume: str = "Continue"
    part: str = "Part {part} of {parts}"
    countdown: str = "Starting in {seconds}"
    calibrating: str = "Calibrating. Please rest for a moment."
    hit: str = "Hit"
    miss: str = "Miss"
    hits: str = "Hits: {hits} of {trials}"
    spelt: str = "You wrote: {text}"
    thanks: str = "Thank you"
    complete: str = "That was all."
    ended: str = "The session has ended"


def fill(text: str, /, **values: object) -> str:
    """Unlike `str.format`, it leaves any other braces as they are."""
    return re.sub(r"\{(\w+)\}", lambda found: str(values.get(found[1], found[0])), text)
