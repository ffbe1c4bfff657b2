"""Brokers' exports. Each holds 40 Stocks and 100 Bonds."""

from pathlib import Path

import pytest

from qppo_lightning import InputError
from qppo_lightning.applications.data.holdings import read_holdings

PLAIN = "symbol,quantity,value\nStocks,40,7000\nBonds,100,9500\n"
EXPORTS = {
    "one unit of cash": (PLAIN + "Cash,1,5000", 5000, []),
    "cash with no quantity": (PLAIN + "CASH,,5000\nUSD,,0", 5000, []),
    "cash as shares": ("ticker,shares\nStocks,40\nBonds,100\ncash,5000", 5000, []),
    "a title and a total": (
        '"Positions as of 11/15/2024"\n\n'
        '"Symbol","Qty (Quantity)","Price","Mkt Val (Market Value)"\n'
        '"Stocks","40","$175.00","$7,000.00"\n"Bonds","100","$95.00","$9,500.00"\n'
        '"Cash & Cash Investments","--","--","$500.00"\n"Account Total","--","--","$17,000.00"',
        500,
        ["Account Total"],
    ),
    "money-market funds, and a cash account": (
        "Account,Symbol,Description,Quantity,Current Value,Type\nX1,CORE**,,,$500.00,Cash\n"
        "X1,ABCXX,GOVT FUND,250,$250.00,Cash\nX1,MM,PRIME MONEY MARKET,50,$50.00,Cash\n"
        "X1,Stocks,,40,$7000.00,Cash\nX1,Bonds,,100,$9500.00,Cash\nX1,ONE,A SHARE,1,$90.00,Cash\n"
        "X1,COW,CASH COWS ETF,10,$550.00,Cash\nX1,Pending Activity,,,$12.00,\n"
        "\nPrices are delayed.",
        800,
        ["ONE", "COW", "Pending Activity"],
    ),
    "Dutch": (
        'Product,Symbool/ISIN,Aantal,Slotkoers,Waarde in EUR\nCASH & CASH FUND (EUR),,,,"12,50"\n'
        'Stocks,NL01,40,"175,00","7000,00"\nBonds,NL02,100,"95,00","9500,00"',
        12.5,
        [],
    ),
    "names with no header": (",shares\nStocks,40\nBonds,100", 0, []),
    "a stock named CASH": (PLAIN + "CASH,10,700", 0, ["CASH"]),
    "an amount of shares": ("Product,Amount,Value in EUR\nStocks,40,7000\nBonds,100,9500", 0, []),
    "German": (
        "Depotübersicht\nWKN;Bezeichnung;Stück;Kurswert in €\nA1;Stocks;40;7.000,00 €\n"
        "A2;Bonds;100;9.500,00 €\n;Verrechnungskonto;;1.500,00 €\n;Summe;;18.000,00 €",
        1500,
        ["Summe"],
    ),
    "a subtotal of cash": (PLAIN + "Cash,,300\nSweep,,200\nTotal cash,,500", 500, ["Total cash"]),
    "two accounts": (
        "Account,Symbol,Shares\nA,Stocks,10\nA,Bonds,100\n\nAccount,Symbol,Shares\nB,Stocks,30",
        0,
        [],
    ),
    "transactions below": (
        PLAIN + "\nTrade Date,Symbol,Shares,Net Amount\nBuy,Stocks,7,1225",
        0,
        ["Buy on line 6"],
    ),
    "a summary above": ("Item,Value\nFees,12\n\n" + PLAIN, 0, ["Fees on line 2"]),
}


def holdings(text, cash=None, **columns):
    Path("held.csv").write_text(text, encoding="utf-8")
    keys = {role: [name] for role, name in columns.items()}
    return read_holdings("held.csv", ["Stocks", "Bonds", "Gold"], keys, cash)


@pytest.mark.parametrize("form", EXPORTS)
def test_an_export_gives_its_shares_and_cash_and_names_the_rest(form):
    text, cash, left_out = EXPORTS[form]
    found = holdings(text)
    assert found.positions["shares"].to_dict() == {"Stocks": 40, "Bonds": 100}
    assert (found.cash, found.left_out) == (cash, left_out)


@pytest.mark.parametrize(
    ("text", "cause", "keys"),
    [
        (PLAIN + "USD,,300\nEUR,,200", "in EUR and USD.*cash=AMOUNT", {"cash": 500}),
        (PLAIN + "Cash,,300\nSettled cash,,300", "the same money.*cash=AMOUNT", {"cash": 300}),
        (PLAIN + "Cash,,-300", "negative.*cash=AMOUNT", {"cash": 0}),
        ("Nimi,Kpl\nStocks,40", "holdings.shares=Kpl", {"shares": "Kpl"}),
        ("Name,Amount,Price\nStocks,40,175", "holdings.shares=Amount", {"shares": "Amount"}),
    ],
)
def test_a_doubt_names_the_key_that_settles_it(text, cause, keys):
    with pytest.raises(InputError, match=cause):
        holdings(text)
    found = holdings(text, **keys)
    assert (found.positions["shares"]["Stocks"], found.cash) == (40, keys.get("cash", 0))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("symbol,shares", "no positions"),
        (PLAIN + "Gold,,", "no amount, or a negative one, for Gold"),
        (PLAIN + "Gold,-1,-300", "long only"),
        (PLAIN + "Stocks,1,175", "duplicate rows for Stocks"),
        ("Name;Shares\nStocks;1.234", "holdings.decimal=. or holdings.decimal=,"),
    ],
)
def test_a_faulty_position_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        holdings(text)
