"""What Cortex's errors and warnings mean to a user. Emotiv's list is incomplete, so any code may come."""

from rtclean.errors import UserError
from rtclean.sources.drivers.base import Pending

LOG_IN = "Log in to EMOTIV Launcher."
APPROVE = "Approve this app in EMOTIV Launcher."
TERMS = "Accept Emotiv's terms in EMOTIV Launcher."
SWITCH_ON = "Switch the headset on, and bring it near its receiver."
LICENCE = "Raw EEG needs a paid Emotiv licence with EEG access for the API; EMOTIV_LICENSE chooses one."

NO_SESSIONS, SCAN_ENDED = -32019, 142
BAD_TOKEN = (-32014, -32015, -32034, -32130)
UNLICENSED = (-32002, -32016, -32024, -32027)
# Warnings. The first kind ends a wait for the user or the headset, and the second ends a session.
GO_AHEAD, ENDED = (2, 9, 17, 104, SCAN_ENDED), (0, 1, 103)

# What may pass by itself, or with a step of the user's while rtclean waits.
_PASSING = {
    (-32102,): APPROVE,
    (-32033, 3): LOG_IN,
    (10,): f"Access was declined. {APPROVE}",
    (6, 28): TERMS,
    (-32003, -32000): "Cortex cannot reach Emotiv's servers. Is this computer online?",
    (-32004, -32001, -32152, 100, 101, 102): SWITCH_ON,
}
_FINAL = {
    (-32021,): "Check EMOTIV_CLIENT_ID and EMOTIV_CLIENT_SECRET.",
    (-32142,): "The Cortex app is not published, so only the account that made it can use it.",
    UNLICENSED: LICENCE,
    (NO_SESSIONS,): "The licence has no sessions left for this computer.",
    BAD_TOKEN: "Cortex does not take a new token either. Log out of EMOTIV Launcher, and in again.",
    (112, 113): "Use the USB receiver, or change the headset's motion setting.",
    (-32700, -32600, -32601, -32602, -32603, -32018): "This is a fault in rtclean or in Cortex. Update both.",
}


class Refusal(Exception):
    """An error or a warning from Cortex. `text` must be free of secrets already."""

    def __init__(self, code: object, text: str) -> None:
        super().__init__(f"Cortex says: {text.rstrip('.')} (code {code}).")
        self.code = code

    @property
    def known(self) -> bool:
        return any(self.code in codes for codes in (*_PASSING, *_FINAL))

    def explained(self, more: str = "") -> UserError:
        for kind, table in ((Pending, _PASSING), (UserError, _FINAL)):
            for codes, advice in table.items():
                if self.code in codes:
                    return kind(f"{advice} {self}{more}")
        return UserError(str(self))
