"""The Prometheus series of a network, its latest snapshot and the daemon's vitals.

An unknown value is left out and never given as NaN, which would spread through every average.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, get_args

from slicd.network import Network
from slicd.outputs.vitals import Vitals
from slicd.result import AlarmKind, ChannelResult, LineResult, Snapshot
from slicd.version import __version__

Series = Iterable[tuple[Any, ...]]  # each is its label values, then its value

# Metric, its unit, the result's attribute, the factor to that unit, and help.
_LINE_ESTIMATES = (
    ("line_resistance", "ohms", "r_ohm", 1.0, "series resistance"),
    ("line_reactance", "ohms", "x_ohm", 1.0, "series reactance"),
    ("line_susceptance", "siemens", "b_us", 1e-6, "total charging susceptance"),
)
_CHANNEL_ESTIMATES = (
    ("correction_magnitude", "ratio", "magnitude", 1.0, "magnitude of the correction factor"),
    ("correction_angle", "radians", "angle_deg", math.pi / 180, "angle of the correction factor"),
)


def _family(name: str, help_text: str, labels: str, series: Series) -> str:
    """In the text format. prometheus-client takes seconds over a large network's series."""
    kind, name = "counter" if name.endswith("_total") else "gauge", f"slicd_{name}"
    order = sorted((label, k) for k, label in enumerate(labels.split()))
    pairs = ",".join(f'{label}="{{{k}}}"' for label, k in order)
    subject = (f"{name}{{{{{pairs}}}}}" if pairs else name).format
    rows = [
        f"{subject(*map(_escaped, label_values))} {float(value)}\n"
        for *label_values, value in series
        if value is not None and math.isfinite(value)
    ]
    return f"# HELP {name} {help_text}\n# TYPE {name} {kind}\n" + "".join(rows)


def _escaped(label_value: str) -> str:
    return label_value.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")


def _single(name: str, help_text: str, value: float | None) -> str:
    return _family(name, help_text, "", [(value,)])


def network_families(network: Network) -> Iterator[str]:
    lines, channels = network.lines, network.channels.values()
    yield _family(
        "line_info",
        "A configured line.",
        "line from_bus to_bus kv",
        ((n.name, n.from_end.bus, n.to_end.bus, f"{n.kv:g}", 1) for n in lines),
    )
    yield _family(
        "line_database_resistance_ohms",
        "Series resistance as configured.",
        "line",
        ((n.name, n.r_ohm) for n in lines),
    )
    yield _family(
        "line_database_reactance_ohms",
        "Series reactance as configured.",
        "line",
        ((n.name, n.x_ohm) for n in lines),
    )
    yield _family(
        "line_database_susceptance_siemens",
        "Total charging susceptance as configured.",
        "line",
        ((n.name, n.b_siemens) for n in lines),
    )
    yield _family(
        "channel_info",
        "A configured channel.",
        "channel kind station class rqm",
        ((c.name, c.kind, c.station, c.accuracy.name, str(c.rqm).lower(), 1) for c in channels),
    )
    yield _family(
        "class_limit_magnitude_ratio",
        "How far from 1 the accuracy class lets the correction's magnitude be.",
        "channel",
        ((c.name, c.accuracy.ratio_percent / 100) for c in channels),
    )
    yield _family(
        "class_limit_angle_radians",
        "How far from 0 the accuracy class lets the correction's angle be.",
        "channel",
        ((c.name, c.accuracy.angle_rad) for c in channels),
    )


def _estimate_families(
    label: str,
    results: Mapping[str, LineResult | ChannelResult],
    quantities: Iterable[tuple[str, str, str, float, str]],
) -> Iterator[str]:
    yield _family(
        f"{label}_status",
        f"1 under the present status of the {label}: ok, weak or no_data.",
        f"{label} status",
        ((name, result.status, 1) for name, result in results.items()),
    )
    known = {name: result for name, result in results.items() if result.status != "no_data"}
    for metric, unit, attribute, factor, what in quantities:
        estimates = [(name, getattr(r, attribute).scaled(factor)) for name, r in known.items()]
        values = ((name, estimate.value) for name, estimate in estimates)
        yield _family(f"{metric}_{unit}", f"Estimated {what}.", label, values)
        deviations = ((name, estimate.sd) for name, estimate in estimates)
        yield _family(
            f"{metric}_sd_{unit}", f"Standard deviation of the {what}.", label, deviations
        )


def result_families(snapshot: Snapshot) -> Iterator[str]:
    yield from _estimate_families("line", snapshot.lines, _LINE_ESTIMATES)
    yield from _estimate_families("channel", snapshot.channels, _CHANNEL_ESTIMATES)
    yield _family(
        "line_window_frames",
        "Frames in the window that the line's estimate rests on.",
        "line",
        ((name, line.frames) for name, line in snapshot.lines.items()),
    )
    yield _family(
        "channel_usable_ratio",
        "Share of the channel's samples in the window that were good.",
        "channel",
        (
            (name, channel.samples.get("good", 0) / total)
            for name, channel in snapshot.channels.items()
            if (total := sum(channel.samples.values()))
        ),
    )
    # Two alarms may share a suspect, and a repeated series would spoil the scrape.
    suspects = {(a.kind, subject): 1 for a in snapshot.alarms for subject in a.subjects}
    yield _family(
        "alarm_active",
        "1 for each subject of an active alarm.",
        "kind subject",
        ((*labels, 1) for labels in suspects),
    )
    kinds = Counter(alarm.kind for alarm in snapshot.alarms)
    yield _family("alarms", "Active alarms.", "kind", ((k, kinds[k]) for k in get_args(AlarmKind)))
    yield _single(
        "last_result_timestamp_seconds",
        "Time of the latest result, by the data's clock.",
        None if snapshot.time_us is None else snapshot.time_us / 1e6,
    )


def vitals_families(vitals: Vitals) -> Iterator[str]:
    yield _family("build_info", "The version of slicd.", "version", [(__version__, 1)])
    for name, attribute, help_text in (
        ("source_up", "up", "1 while the source delivers frames."),
        ("frames_total", "frames", "Data frames received."),
        ("source_reconnects_total", "reconnects", "Times the link was opened again."),
        ("source_last_frame_timestamp_seconds", "last_frame_s", "When the last frame arrived."),
    ):
        series = ((source.name, getattr(source, attribute)) for source in vitals.sources)
        yield _family(name, help_text, "source", series)
    yield _family(
        "frames_rejected_total",
        "Frames that were not used.",
        "source reason",
        ((s.name, reason, n) for s in vitals.sources for reason, n in s.rejected.items()),
    )
    yield _family(
        "samples_total", "Samples of channels: good, or why not.", "reason", vitals.samples.items()
    )
    yield _family(
        "config_reloads_total",
        "Reloads of the configuration.",
        "result",
        [("applied", vitals.reloads), ("refused", vitals.refused_reloads)],
    )
    yield _family(
        "thread_cpu_seconds_total", "CPU time of each thread.", "thread", vitals.cpu_s.items()
    )
    store, mqtt = vitals.store, vitals.mqtt
    singles: list[tuple[str, str, float | None]] = [
        ("time_jumps_total", "Jumps of the data's clock.", vitals.time_jumps),
        ("unmatched_channels", "Configured phasors that no stream offers.", len(vitals.unmatched)),
        ("baseline_progress_ratio", "Share of lines with a baseline.", vitals.baseline_progress),
        ("cycles_total", "Cycles solved.", vitals.cycles),
        ("cycles_skipped_total", "Cycles skipped after a slow solve.", vitals.skipped_cycles),
        ("fits_failed_total", "Fits of an island that failed.", vitals.failed_fits),
        ("solve_duration_seconds", "How long the latest solve took.", vitals.solve_duration_s),
        ("last_cycle_timestamp_seconds", "When the latest solve ended.", vitals.last_cycle_s),
        ("event_loop_lag_seconds", "Longest stall of the last minute.", vitals.loop_lag_s),
        ("config_reload_ok", "0 if the last reload was refused.", not vitals.reload_error),
        ("store_ok", "0 if the last write of the state file failed.", not store.detail),
        ("store_errors_total", "Failed writes of the state file.", store.errors),
        ("store_set_aside_total", "Damaged state files set aside.", store.files_set_aside),
        ("store_size_bytes", "Size of the state file.", store.size_bytes),
        ("mqtt_enabled", "1 if a broker is configured.", mqtt is not None),
        ("mqtt_connected", "1 while connected to the broker.", bool(mqtt and mqtt.connected)),
    ]
    if mqtt:
        singles += [
            ("mqtt_delivery_confirmed", "1 if our own status came back to us.", mqtt.confirmed),
            ("mqtt_connects_total", "Connections that the broker accepted.", mqtt.connects),
            ("mqtt_published_total", "Messages that the broker acknowledged.", mqtt.published),
            ("mqtt_queued_messages", "Messages waiting to be sent.", mqtt.queued),
            ("mqtt_unsent_events", "Alarm events not yet acknowledged.", mqtt.unsent_events),
            ("mqtt_dropped_events_total", "Alarm events lost to overflow.", mqtt.dropped_events),
        ]
    yield from (_single(*single) for single in singles)
