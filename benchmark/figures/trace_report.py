"""What was understood of a signal log, and how well a Markov chain fits it."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from aloha_env.channels.fitting import autocorrelation
from aloha_env.channels.specs import TraceFit
from aloha_env.errors import notice
from aloha_env.support.arrays import FloatArray, IntArray
from aloha_env.support.plotting import COLOURS, new_figure

_MOST_SAMPLES = 2_000_000
_SHOWN_SAMPLES = 600
_POOR_FIT = 0.2


def _in_db(fit: TraceFit, values: FloatArray) -> FloatArray:
    return 10 * np.log10(np.maximum(values, 1e-30)) if fit.trace.unit == "linear" else values


def autocorrelations(fit: TraceFit) -> tuple[IntArray, FloatArray, FloatArray]:
    """Lags in samples, and at each the log's and the chain's autocorrelation in dB. No pair spans a gap."""
    samples = _in_db(fit, fit.trace.samples[:_MOST_SAMPLES])
    stretch = np.isnan(samples).cumsum()
    centred = samples - np.nanmean(samples)
    longest = max(min(6 * fit.per_sample.relaxation_slots, len(samples) / 5), 10)
    lags = [0]
    measured = [1.0]
    fitted = [1.0]
    for lag in np.unique(np.linspace(1, longest, 30).round().astype(int)) if fit.per_sample.num_states > 1 else ():
        is_a_pair = (stretch[lag:] == stretch[:-lag]) & ~np.isnan(centred[:-lag])
        earlier, later = centred[:-lag][is_a_pair], centred[lag:][is_a_pair]
        if len(earlier) >= 10 and earlier.any() and later.any():
            lags.append(int(lag))
            measured.append(float(earlier @ later / np.sqrt((earlier @ earlier) * (later @ later))))
            fitted.append(autocorrelation(fit.per_sample, np.linalg.matrix_power(fit.per_sample.transitions, lag)))
    return np.array(lags), np.array(measured), np.array(fitted)


def _assumed(fit: TraceFit) -> str:
    trace = fit.trace
    clock = "No clock was found, so the rows are taken as evenly spaced"
    if trace.clock:
        clock = f"The clock is {trace.clock}, and moves by {trace.logged_seconds:g} s"
    return (
        f"The signal is {trace.column}, in the unit {trace.unit}. {clock}. The fit takes one sample every "
        f"{fit.sample_seconds:g} s, and all rows that it uses as one link."
    )


def trace_report(name: str, fit: TraceFit) -> tuple[dict[str, Any], Figure]:
    trace = fit.trace
    (lags, measured, fitted) = autocorrelations(fit)
    worst = int(np.abs(measured - fitted).argmax())
    used = int(np.count_nonzero(~np.isnan(trace.samples)))
    if abs(measured - fitted)[worst] > _POOR_FIT + 2 / np.sqrt(used):
        notice(
            f"{name}: the chain fits poorly. After {lags[worst]} sample(s) the log's autocorrelation is "
            f"{measured[worst]:.2f} and the chain's {fitted[worst]:.2f}. More states help if they are few. A drift "
            f"or a rhythm is beyond a Markov chain."
        )
    document = {
        "trace": name,
        "assumed": _assumed(fit),
        "column": trace.column,
        "unit": trace.unit,
        "samples_used": used,
        "samples_skipped": trace.skipped,
        "gaps": trace.gaps,
        "clock": trace.clock,
        "logged_seconds": trace.logged_seconds,
        "sample_seconds": fit.sample_seconds,
        "edges": fit.edges.tolist(),
        "gains": fit.channel.gains.tolist(),
        "stationary": fit.channel.stationary.tolist(),
        "transitions": fit.channel.transitions.tolist(),
        "relaxation_slots": fit.channel.relaxation_slots,
        "autocorrelation": {"lags": lags.tolist(), "measured": measured.tolist(), "fitted": fitted.tolist()},
    }
    figure, (course, spread, memory) = new_figure(f"{name}: {trace.column}", 3, (12, 3.8), width_ratios=[3, 1, 2.2])
    first = int(np.isnan(trace.samples).argmin())
    shown = _in_db(fit, trace.samples[first : first + _SHOWN_SAMPLES])
    course.plot((first + np.arange(len(shown))) * fit.sample_seconds, shown, ".-", ms=2, lw=0.7, color=COLOURS[0])
    unit = {"dbm": "dBm", "loss_db": "loss (dB)"}.get(trace.unit, "dB")
    title = f"The first {len(shown):,} samples; a break is a gap"
    course.set(xlabel="time without the pauses (s)", ylabel=unit, title=title)
    readings = _in_db(fit, trace.samples[:: 1 + len(trace.samples) // _MOST_SAMPLES])
    spread.sharey(course)
    spread.hist(readings[~np.isnan(readings)], 40, orientation="horizontal", color=COLOURS[0])
    spread.set(xlabel="samples", title=f"{fit.channel.num_states} states")
    for axis in (course, spread):
        for edge in _in_db(fit, fit.edges):
            axis.axhline(edge, color=COLOURS[1], lw=0.7)
    memory.plot(lags * fit.sample_seconds, measured, "o-", ms=3, color=COLOURS[0], label="measured")
    memory.plot(lags * fit.sample_seconds, fitted, "--", color=COLOURS[1], label="fitted chain")
    memory.set(xlabel="lag (s)", title="Autocorrelation in dB")
    memory.legend()
    return document, figure
