"""The VIRGO team's own result, to compare with."""

import re

import pandas as pd


def team_series(records):
    """Their corrected daily PMO6-V series, version 6_005_1805, in W/m2."""
    text = (records / "virgo_tsi_d_v6_005_1805.dat").read_text()
    days, values = zip(*re.findall(r"(?m)^ *(\d{8}) .* (\S+) *$", text), strict=True)
    series = pd.Series(map(float, values), pd.to_datetime(days))
    return series[series > 0]
