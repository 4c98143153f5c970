"""``torchgne fit --spending``: the fitted price of attention, and what is missed, in money."""

from torch import Tensor

from ..._core import readable
from .content import Report, Section


def add_money(report: Report, spending: Tensor) -> None:
    """Add amounts in money to a fit's report. The fit itself stays in its own units."""
    players = report.tables["players.csv"]
    players["spending"] = spending.numpy()
    # The money that a unit of a player's costs is worth; unknown for one who invests nothing.
    rate = players.spending / (players.cost * players.u.where(players.u > 0) ** 2 / 2)
    players["rbp_in_money"] = rate * players.rbp
    text = [
        f"If the fitted investment takes the {readable(players.spending.sum())} that is spent "
        f"today, what players miss costs {readable(players.rbp_in_money.sum())} in all."
    ]
    if "alpha" in players:
        players["alpha_in_money"] = rate * players.alpha
        price = readable(players.alpha_in_money.median())
        text.append(f"For the median player, watching a neighbor then has a price of {price}.")
    text.append("Other commands count in this money with --fit and --spending spending.")
    report.printed.append(Section(text=text))
    report.sections.insert(1, Section("In money", text))
