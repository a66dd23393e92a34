"""Writes rtclean/channels/positions.csv from MNE's `spherical_1005` montage.

python -m scripts.positions_table
"""

from pathlib import Path

import mne

TABLE = Path(__file__).resolve().parents[1] / "rtclean" / "channels" / "positions.csv"


def table() -> str:
    montage = mne.channels.make_standard_montage("spherical_1005", head_size=1.0).get_positions()
    lines = ["name,right,front,up"]
    for name, (right, front, up) in (montage["ch_pos"] | {"Nz": montage["nasion"]}).items():
        lines.append(f"{name},{right:z.4f},{front:z.4f},{up:z.4f}")  # MNE has four decimals
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    TABLE.write_text(table(), "utf-8", newline="\n")
