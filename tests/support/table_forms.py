"""The small recording of `tables`, saved in many forms."""

import gzip
import re

import numpy as np

from tests.support.tables import FRAMES, HEADER, degrees, iso, numbers, text, volts

PLAIN = text()
BODY = PLAIN.partition("\n")[2]
GERMAN = re.sub(r"(\d)\.(\d)", r"\1,\2", PLAIN.replace(",", ";"))


def each_cell(spell, separator=","):
    return "".join(separator.join(map(spell, line.split(","))) + "\n" for line in PLAIN.splitlines())


SAME = {
    "plain": PLAIN,
    "utf-8 mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": PLAIN.encode("utf-16-be"),
    "code page": PLAIN.replace("Angle", "Angle (°)").encode("cp1252"),
    "gzip": gzip.compress(PLAIN.encode()),
    "windows ends": PLAIN.replace("\n", "\r\n"),
    "old mac ends": PLAIN.replace("\n", "\r"),
    "no last end": PLAIN.rstrip(),
    "blank rows": PLAIN.replace("\n", "\n\n", 5) + " \n,,,\n",
    "bars": PLAIN.replace(",", "|"),
    "padded": PLAIN.replace(",", ", "),
    "trailing separator": PLAIN.replace("\n", ",\n"),
    "quoted": each_cell(lambda cell: f'"{cell}"'),
    "fixed width": each_cell(lambda cell: cell.rjust(26), ""),
    "single spaces": each_cell(lambda cell: cell.replace("VA ", "VA_"), " "),
    "excel hint": "sep=;\n" + PLAIN.replace(",", ";"),
    "decimal comma": GERMAN,
    "thousands points": GERMAN.replace(";132", ";132."),
    "thousands spaces": GERMAN.replace(";132", ";132\xa0"),
    "thousands commas": re.sub(r",132([\d.]+)", r',"132,\1"', PLAIN),
    "quoted decimal commas": each_cell(lambda cell: f'"{cell.replace(".", ",")}"'),
    "exponents": text(row=lambda frame: f"{volts(frame):.8E},{degrees(frame):.6e},6.001e1"),
    "capitals": HEADER.upper() + "\n" + BODY,
    "title": "North bus, March\n\n" + PLAIN,
    "details": "Station,North,,\nExported,2024-03-15 08:00:00,,\nRate,30,,\nFrequency,60,,\n" + PLAIN,
    "comments": "# logger 2.1\n# " + PLAIN,
    "code fence": f"```\n{PLAIN}```\n",
    "totals": PLAIN + "Total,5280995,503.6,2400.4\n",
    "header again": PLAIN.replace(f"{iso(20)},", f"{HEADER}\n{iso(20)},"),
    "units row": f"{HEADER}\nUTC,V,deg,Hz\n{BODY}",
    "group row": f",North,,\n{PLAIN}",
    "names, types and units": f"Time,N.B1.VP,N.B1.VP,N.B1\nType,VPM,VPA,F\nSecond,V,DEG,Hz\n{BODY}",
    "pandas levels": f",VA,VA,Frequency\n,magnitude,angle,\ntime,,,\n{BODY}",
    "name over two lines": PLAIN.replace("VA Angle", '"VA Angle\n(deg)"'),
    "rule under the names": f"{HEADER}\n-----,---,---,---\n{BODY}",
    "pandas index": "," + HEADER + "\n" + "".join(f"{n},{iso(n)},{numbers(n)}\n" for n in FRAMES),
}


def rectangular(frame):
    phasor = volts(frame) * np.exp(1j * np.radians(degrees(frame)))
    return f"{phasor.real:.4f},{phasor.imag:.4f},60.01"


def with_status(name, good, bad):
    return text(header=f"{HEADER},{name}", row=lambda n: f"{numbers(n)},{bad if n == 5 else good}")


def by_terminal(name, order, terminals=("7", "9")):
    rows = [f"{iso(frame)},{terminals[which]},{numbers(frame + 100 * which)}\n" for frame, which in order]
    return HEADER.replace(",", f",{name},", 1) + "\n" + "".join(rows)


BY_TIME = [(frame, which) for frame in FRAMES for which in (0, 1) if (frame, which) != (5, 1)]
