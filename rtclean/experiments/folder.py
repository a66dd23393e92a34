"""The files in a session's folder."""

RECORDING = "recording.xdf"
PROTOCOL = "protocol.toml"
CALIBRATION = "calibration.json"
RESULT = "result.json"
REPORT = "report.html"
