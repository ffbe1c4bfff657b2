"""The words in brokers' exports: their headers, and their names for cash."""

import re

from qppo_lightning.applications.data.parsing.vocabulary import CURRENCIES, fold

# The columns of a broker's export, each from the most to the least preferred.
_HOLDINGS = {
    "shares": "shares, quantity, qty, units, position, holding, holdings, shares held, units held, "
    "number of shares, no of shares, share quantity, total quantity, anzahl, stuck, stuckzahl, "
    "stucke, stuck nominale, stk nominale, stuck nom, bestand, nominale, menge, aantal, stuks, "
    "quantite, qte, cantidad, titulos, acciones, quantita, quantidade, ilosc, liczba, antal, "
    "количество, 数量, 持仓数量, 保有数量, 수량",
    "value": "market value, current value, position value, total value, mkt val, value, "
    "valuation, marktwert, kurswert, depotwert, aktueller wert, wert, marktwaarde, "
    "waarde, valorisation, valeur, valor de mercado, "
    "valor, controvalore, valore, wartosc, marknadsvarde, стоимость, "
    "市值, 評価額, 평가금액",
    "amount": "amount, balance, betrag, bedrag, montant, importe, importo, saldo",
    "weight": "weight, gewicht, poids, peso",
    "price": "last price, current price, share price, market price, price, last, close, closing, "
    "kurs, aktueller kurs, koers, slotkoers, cours, precio, prezzo, preco, cena",
    "name": "ticker, symbol, symbool, symbole, simbolo, name, asset, product, produkt, security, "
    "instrument, bezeichnung, wertpapier, description, isin",
}
_CASH = (
    "cash, money market, sweep, liquidity, bargeld, barbestand, barmittel, guthaben, kontostand, "
    "verrechnungskonto, liquiditat, geldmarkt, geldmarktfonds, kas, geld, contanten, "
    "liquiditeiten, especes, liquidites, monetaire, efectivo, liquidez, liquidita, contanti, "
    "caixa, dinheiro, gotowka, likvida medel, наличные, 现金, 現金, 현금"
)
_BESIDE_CASH = "and, balance, equivalents, investments, fund, funds, total, free, settled, core"


def _phrase(text: str) -> str:
    """The words of a text in lower case, without what is in brackets and without currencies."""
    words = re.findall(r"[^\W_]+", fold(re.sub(r"\(.*\)|\[.*\]", "", text)))
    return " ".join(word for word in words if word.upper() not in CURRENCIES)


_HOLDINGS_FIELDS = {
    fold(word).replace(" ", ""): (field, rank)
    for field, words in _HOLDINGS.items()
    for rank, word in enumerate(words.split(", "))
}
_CASH_WORDS = re.compile(rf"\b({'|'.join(fold(_CASH).split(', '))})\b")


def holdings_field(header: str) -> tuple[str | None, int]:
    """What a column of a broker's export holds, and its rank among those that hold the same."""
    if "%" in header and _phrase(header) != "weight":
        return None, 0
    return _HOLDINGS_FIELDS.get(re.sub(r" (in|en|em)$| ", "", _phrase(header)), (None, 0))


def names_cash(text: str, alone: bool = False) -> bool:
    """Whether a text mentions cash. With `alone` it says nothing else, or is a currency's code."""
    rest, found = _CASH_WORDS.subn("", _phrase(text))
    if not (found or (alone and text.upper() in CURRENCIES)):
        return False
    return not alone or set(rest.split()) <= set(_BESIDE_CASH.split(", "))
