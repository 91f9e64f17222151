"""Write numbers and tables as Markdown."""

import pandas as pd


def markdown(headings, rows):
    return "\n".join(f"| {' | '.join(map(str, cells))} |" for cells in [headings, ["---"] * len(headings), *rows])


def number(value, places):
    return "" if pd.isna(value) else f"{round(value, places) + 0.0:.{places}f}".replace("-", "\u2212")


def percent(share):
    return number(100 * share, 0)
