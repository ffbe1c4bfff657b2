"""Header words in English, German, French, Spanish, Italian, Portuguese, Dutch and Polish."""

from __future__ import annotations

import re
import unicodedata

# Price roles come first, from the most to the least preferred.
_WORDS = {
    "adjusted": "adj close, adjclose, adjusted close, adjusted, adj price, adjusted price, "
    "close adj, close adjusted, adjusted closing price, bereinigter schlusskurs, adj schluss, "
    "schluss bereinigt, schlusskurs bereinigt, bereinigt, ber schluss, cloture ajustee, cours "
    "ajuste, cloture aj, cours de cloture ajuste, cierre ajustado, cierre ajus, chiusura "
    "aggiustata, chiusura rettificata, chiusura adj, fechamento ajustado, aangepaste slotkoers",
    "close": "close, closing price, close price, close last, last, last price, px last, "
    "settle, schluss, schlusskurs, zuletzt, letzter, cloture, cours de cloture, dernier, "
    "fermeture, cierre, cerrar, ultimo, precio de cierre, chiusura, ultimo prezzo, prezzo di "
    "chiusura, fechamento, fecho, slot, slotkoers, laatste, zamkniecie, ostatnio",
    "price": "price, prices, nav, kurs, preis, cours, prix, precio, prezzo, preco, koers, "
    "prijs, cena",
    "quote": "open, high, low, volume, vol, change, chg, pct change, bid, ask, vwap, "
    "dividends, dividend, stock splits, capital gains, turnover, trades, open interest, "
    "openint, adj open, adj high, adj low, adj volume, eroffnung, eroffnungskurs, eroffn, "
    "eroeffnung, erster, hoch, tief, tageshoch, tagestief, hochst, tiefst, hochstkurs, "
    "tiefstkurs, volumen, stucke, anderung, veranderung, ouverture, ouv, haut, bas, plus haut, "
    "plus bas, variation, apertura, abrir, maximo, minimo, max, min, var, variacion, massimo, "
    "volumi, variazione, abertura, maxima, minima, variacao, opening, hoog, laag, hoogste, "
    "laagste, otwarcie, najwyzszy, najnizszy, wolumen, zmiana",
    "quantity": "quantity, qty, units, unit sales, units sold, quantity sold, qty sold, sold, "
    "demand, pieces, menge, anzahl, stuck, stuckzahl, absatz, nachfrage, quantite, qte, unites,"
    " demande, cantidad, unidades, demanda, quantita, pezzi, domanda, quantidade, aantal, "
    "stuks, ilosc",
    "sales": "sales, orders, verkauf, verkaufe, ventes, ventas, vendite, vendas, verkoop, sprzedaz",
    "name": "ticker, tickers, symbol, symbols, asset, name, isin, wkn, instrument, security, "
    "fund, permno, product, product id, product name, sku, item, item id, stockcode, article, "
    "artikel, artikelnummer, produkt, wertpapier, symbole, produit, titre, nom, simbolo, "
    "producto, articulo, nombre, titolo, prodotto, articolo, nome, produto, ativo, naam",
    "date": "date, dates, datetime, timestamp, time, trade date, order date, sold at, datum, "
    "zeit, fecha, data, dato, period, periode, periodo, week, woche, semaine, semana, settimana",
    "day": "day, tag, jour, dia, giorno, dag, dzien",
    "month": "month, monat, mois, mes, mese, maand, miesiac",
    "year": "year, jahr, annee, ano, anno, jaar, rok",
    "counter": "id, no, nr, row, t, step, unnamed 0",
    "total": "total, totals, sum, subtotal, grand total, average, summe, gesamt, "
    "gesamtergebnis, zwischensumme, somme, suma, totale, totaal, razem",
}
_ROLES = {word: role for role, words in _WORDS.items() for word in words.split(", ")}
PRICE_ROLES = ("adjusted", "close", "price")
FIELD_ROLES = (*PRICE_ROLES, "quote")
DATE_ROLES = ("date", "day", "month", "year")


def fold(text: str) -> str:
    """Lower case with no accents."""
    decomposed = unicodedata.normalize("NFKD", text.casefold())
    return "".join(char for char in decomposed if not unicodedata.combining(char))


def role(header: str) -> str | None:
    """What a column with this header holds. Units in brackets are ignored."""
    folded = fold(header)
    if re.fullmatch(r"[%+/\- ]+", folded):
        return "quote"
    for text in (folded, re.sub(r"\(.*\)|\[.*\]|\b(in )?(eur|usd|gbp|chf)\b", "", folded)):
        if found := _ROLES.get(" ".join(re.findall(r"[^\W_]+", text))):
            return found
    return None


def split_field(header: str) -> tuple[str, str] | None:
    """The asset and the field of a header like `AAPL.Close` or `Adj Close_AAPL`."""
    cuts = [(header[: m.start()], header[m.end() :]) for m in re.finditer(r"[\s._:|/-]+", header)]
    pairs = [pair for cut in cuts for pair in (cut, cut[::-1])]
    found = [(asset, field) for asset, field in pairs if asset and role(field) in FIELD_ROLES]
    return max(found, key=lambda pair: len(pair[1]), default=None)
