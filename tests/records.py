"""The VIRGO team's own result, to compare with."""

import pandas as pd


def team_series(records):
    """Their corrected daily PMO6-V series, version 6_005_1805, in W/m2."""
    path = records / "virgo_tsi_d_v6_005_1805.dat"
    table = pd.read_csv(path, sep=r"\s+", comment=";", header=None, skiprows=1, dtype={0: str})
    series = pd.Series(table[4].to_numpy(), pd.to_datetime(table[0], format="%Y%m%d"))
    return series[series > 0]
