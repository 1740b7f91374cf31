"""The parts of a run's report that are about its members."""

import pandas as pd

from netdnem.report.page import Section, picture
from netdnem.report.plots.members import plot_gains
from netdnem.report.wording import TextTable, bills_table, counted, number
from netdnem.results.result import Tables
from netdnem.results.summary import owns_pv, rounding_of_gains

MOST_SHOWN = 30
MOST_FOLDED = 5000


def who_gains(result: Tables) -> str:
    bills, total = result.bills, result.summary["market"]["gain_over_standalone"]
    winners = bills[bills["gain"] > rounding_of_gains(bills)]
    if winners.empty:
        return "No member is better off than standing alone."
    words = f"{_some(winners, bills)} better off than standing alone{_most(winners)}."
    words += f" In all, members {'lose' if total < 0 else 'gain'} {_money(abs(total))}."
    has_pv = owns_pv(bills)
    if has_pv.any() and not has_pv.all():
        means = (_money(bills["gain"][chosen].mean()) for chosen in (has_pv, ~has_pv))
        words += " The mean gain is {} with PV and {} without.".format(*means)
    return words


def who_pays(result: Tables) -> str:
    bills, market = result.bills, result.summary["market"]
    losers = bills.nsmallest(market["members_worse_off"], "gain")
    words = "No member is worse off than standing alone."
    if len(losers):
        words = f"{_some(losers, bills)} worse off than standing alone{_most(losers)}."
        if market["congested_intervals"]:
            words += " Standing alone ignores the limits that bind here."
    paid, billed = _money(market["payments"]), _money(market["meter_bill"])
    return f"{words} Members pay {paid} in all, and the meter's bill is {billed}."


def bills_section(result: Tables) -> Section:
    text = (
        "In currency, for the whole run. The payment is final: it is net of the allocation, and negative for a member "
        "who is paid. Surplus is utility less payment. The gain compares it with standing alone under the same tariff."
    )
    gains = picture("Each member's gain over standing alone.", plot_gains, result)
    return Section("Bills", text, [gains], _tables(result.bills))


def _tables(bills: pd.DataFrame) -> list[TextTable]:
    if len(bills) <= MOST_SHOWN:
        return [bills_table("Every member", bills)]
    few = MOST_SHOWN // 3
    whose = f"All {len(bills):,}" if len(bills) <= MOST_FOLDED else f"The first {MOST_FOLDED:,} of {len(bills):,}"
    return [
        bills_table(f"The {few} who fare best", bills.nlargest(few, "gain")),
        bills_table(f"The {few} who fare worst", bills.nsmallest(few, "gain")),
        bills_table(f"{whose} members", bills.head(MOST_FOLDED))._replace(folded=True),
    ]


def _some(some: pd.DataFrame, bills: pd.DataFrame) -> str:
    return f"{len(some):,} of {counted(len(bills), 'member')} {'is' if len(some) == 1 else 'are'}"


def _most(some: pd.DataFrame) -> str:
    amounts = some["gain"].abs()
    return f"{', most of all' if len(some) > 1 else ':'} {amounts.idxmax()}, by {_money(amounts.max())}"


def _money(amount: float) -> str:
    return f"{amount:.2g}" if 1e-4 <= abs(amount) < 0.01 else number(amount, 2)
