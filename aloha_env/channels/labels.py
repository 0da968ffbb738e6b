"""What the names of columns say."""

import re


def _words(alternatives: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z])({alternatives})(?![a-z])", re.IGNORECASE)


GAIN = re.compile(r"gain", re.IGNORECASE)
DECIBELS = re.compile(r"(?<![A-Za-z])(?i:dbm?)(?![A-Za-z])|(?<=[a-z])(dB|Db|DB)m?$")
LINEAR = _words("lin|linear")
SIGNAL = re.compile(r"rssi?(?![a-z])|rsrp|rscp|si?nr(?![a-z])|signal|rx.?(lev|pow)", re.IGNORECASE)
QUALITY = _words("rsrq|cqi|lqi|mcs|quality")
EQUIPMENT = _words("ant|antenna|tx|rx|lna|agc|amp|amplifier")
LOSS = re.compile(r"loss|attenuation", re.IGNORECASE)
TIME = re.compile(r"time|date|epoch|(?<![a-z])(t|ts|utc|secs?|seconds|millis)(?![a-z])", re.IGNORECASE)
SENDER = re.compile(
    r"device|node|sensor|beacon|gateway|ssid|eui|addr|(?<![a-z])(mac|id|cell.?id|pci|tag|link)(?![a-z])", re.IGNORECASE
)
UNIT = re.compile(r"[(\[]?(dbm?|linear|[mun]?s|sec|[mk]?hz|m|km/h|deg|%|-|)[)\]]?", re.IGNORECASE)
GAP = re.compile(r"|-+|[-+]?(nan|inf|infinity)|n[/.]?a\.?|null|none|nil|\?|#n/a|#[a-z/0]+[!?]", re.IGNORECASE)
SUMMARY = re.compile(r"\W*(total|average|avg|mean|median|summary|min|max|count|std)(imum|s)?\b", re.IGNORECASE)
