"""What a program can see of rtclean, as plain data. The release's answers are stored."""

import inspect
import json
import re
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.request import ProxyHandler, build_opener
from uuid import uuid4
from xml.etree import ElementTree

import numpy as np
import pylsl
from prometheus_client.parser import text_string_to_metric_families

import rtclean as package
from rtclean.cli import COMMANDS, build_app
from tests.helpers import ROOT
from tests.release import signals
from tests.release.results import STORED, rtclean

PATIENCE_S = 120


def missing(old, new, path=""):
    """The paths in `old` that `new` lacks or gives another value. What `new` adds is allowed."""
    if isinstance(old, dict) and isinstance(new, dict):
        return [p for key in old for p in missing(old[key], new.get(key, "(gone)"), f"{path}/{key}")]
    if old == new or (old == "null" and new != "(gone)"):  # the release's null does not show the type
        return []
    return [f"{path}: {old!r} became {new!r}"]


def outline(value):
    """A JSON value's keys and types."""
    if isinstance(value, dict):
        return {key: outline(item) for key, item in value.items()}
    if isinstance(value, list):
        return {"[]": outline(value[0])} if value and isinstance(value[0], dict) else "list"
    if value is None:
        return "null"
    return "number" if type(value) in (int, float) else type(value).__name__


def missing_from_report(name, report):
    old = json.loads((STORED / f"report-{name}.json").read_text("utf-8"))
    return missing(
        outline(old) | {"version": old["version"]}, outline(report) | {"version": report["version"]}
    )


def documented_members():
    """Those in the first column of the manual's table. A Cleaner's other members may change."""
    page = (ROOT / "docs/python-api.md").read_text("utf-8")
    section = page.split("## Methods and attributes")[1].split("## ")[0]
    return re.findall(r"`(\w+)", " ".join(re.findall(r"^\|[^|]*", section, re.MULTILINE)))


def python():
    cleaner = package.Cleaner(256, ["C3", "Jaw"], ["Jaw"], "rls", mains=50)
    step = cleaner.step(np.ones((4, 2)))
    members = {name: getattr(cleaner, name) for name in documented_members()}
    return {
        "names": dict.fromkeys(package.__all__, True),
        "UserError": issubclass(package.UserError, ValueError),
        "Cleaner": _parameters(package.Cleaner),
        "members": {k: _parameters(v) if callable(v) else type(v).__name__ for k, v in members.items()},
        "timings": dict.fromkeys(cleaner.timings, True),
        # A list, since one more field would break a program that unpacks the tuple.
        "Cleaned": [f"{name} {part.dtype} {part.shape}" for name, part in step._asdict().items()],
    }


def _parameters(function):
    return {
        p.name: {"default": repr(p.default), "place": None if p.kind == p.KEYWORD_ONLY else place}
        for place, p in enumerate(inspect.signature(function).parameters.values())
    }


def commands():
    """Each command's flags and positional arguments, with their choices."""
    app, found = build_app(), {}
    for command in COMMANDS:
        flags = found[command] = {}
        for argument in app[command].assemble_argument_collection(default_parameter=app.default_parameter):
            about = {"switch": argument.is_flag()} | dict.fromkeys(argument.get_choices() or (), True)
            names = [name for name in argument.names if name.startswith("-")] or [f"#{argument.index}"]
            flags.update(dict.fromkeys(names, about))
    return found


@contextmanager
def _started(*arguments):
    command = [sys.executable, "-X", "utf8", "-m", "rtclean", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, encoding="utf-8") as process:
        try:
            yield process
        finally:
            process.kill()


def live():
    """The streams of play, run and decode, and run's routes and metrics. Leaves report-stream.json."""
    name, wait = f"pinned-{uuid4().hex[:8]}", ("--wait", PATIENCE_S)
    flags = ("--refs", "Jaw,Neck", "--method", "rls", "--dashboard", 0, "--latency-budget", 500)
    with ExitStack() as stack:
        stack.enter_context(_started("play", signals.save_bursts("in.npz", 5), "--name", name, "--loop"))
        service = stack.enter_context(_started("run", f"lsl:{name}", *flags, *wait, "--stall", PATIENCE_S))
        stack.enter_context(_started("decode", "ssvep", f"lsl:{name}-clean", "--freqs", "13,17", *wait))
        url = next(found[0] for line in service.stdout if (found := re.search(r"http://[\d.:]+", line)))
        endings = ("", "-markers", "-clean", "-clean-quality", "-clean-markers", "-clean-ssvep")
        streams = {f"NAME{end}": _stream(name, end) for end in (*endings, "-clean-ssvep-scores")}
        rtclean("bench", f"lsl:{name}-clean", "--duration", 1.5, "--report", "report-stream.json")
        routes, bodies = {}, {}
        for route in ("/", "/healthz", "/metrics"):
            with build_opener(ProxyHandler({})).open(url + route, timeout=PATIENCE_S) as reply:
                routes[route] = f"{reply.status} {reply.headers.get_content_type()}"
                bodies[route] = reply.read().decode()
    metrics = {
        sample.name: {"type": family.type} | dict.fromkeys(sample.labels, "label")
        for family in text_string_to_metric_families(bodies["/metrics"])
        for sample in family.samples
        if not sample.name.startswith("rtclean_process_")  # on Linux only
    }
    return {"streams": streams, "routes": routes, "healthz": bodies["/healthz"], "metrics": metrics}


def _stream(name, ending):
    (found,) = pylsl.resolve_byprop("name", name + ending, timeout=PATIENCE_S)
    info = ElementTree.fromstring(pylsl.StreamInlet(found).info(PATIENCE_S).as_xml().replace(name, "NAME"))
    tags = ("type", "channel_count", "channel_format", "nominal_srate", "source_id")
    about = {tag: info.findtext(tag) for tag in tags} | {n.tag: n.text for n in info.find("desc/rtclean")}
    for place, channel in enumerate(info.iterfind("desc/channels/channel")):
        about[f"channel {place}"] = {node.tag: node.text for node in channel}
    return about


def run_report(*flags):
    source = f"file:{signals.save_bursts('in.npz', 1)}"
    rtclean("run", source, "--refs", "Jaw,Neck", "--method", "rls,car", "--report", "report-run.json", *flags)
    return json.loads(Path("report-run.json").read_text("utf-8"))


def evaluate_report():
    flags = ("--compare", "car", "--add-artifacts", "-o", "report-evaluate.html")
    rtclean("evaluate", signals.save_trials("trials.npz"), *flags)
    return json.loads(Path("report-evaluate.json").read_text("utf-8"))
