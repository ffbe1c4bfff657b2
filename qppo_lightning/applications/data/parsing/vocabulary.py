"""Header words: of eight European languages, and the commonest Russian and East Asian ones."""

import functools
import re
import unicodedata

CURRENCIES = (
    *("EUR", "USD", "GBP", "CHF", "JPY", "SEK", "NOK", "DKK", "PLN", "CZK", "HUF", "CAD", "AUD"),
    *("NZD", "HKD", "SGD", "CNY", "INR", "KRW", "BRL", "MXN", "ZAR"),
)
# Price roles come first, from the most to the least preferred.
_WORDS = {
    "adjusted": "adj close, adjclose, adjusted close, adjusted, adj price, adjusted price, "
    "close adj, close adjusted, adjusted closing price, bereinigter schlusskurs, adj schluss, "
    "schluss bereinigt, schlusskurs bereinigt, bereinigt, ber schluss, cloture ajustee, cours "
    "ajuste, cloture aj, cours de cloture ajuste, cierre ajustado, cierre ajus, chiusura "
    "aggiustata, chiusura rettificata, chiusura adj, fechamento ajustado, aangepaste slotkoers",
    "close": "close, closing price, close price, close last, settle, schluss, schlusskurs, "
    "cloture, cours de cloture, fermeture, cierre, cerrar, precio de cierre, chiusura, prezzo di "
    "chiusura, fechamento, fecho, slot, slotkoers, zamkniecie, закрытие, цена закрытия, 收盘, "
    "收盘价, 收盤價, 終値, 종가",
    "last": "last, last price, px last, ltp, zuletzt, letzter, dernier, ultimo, ultimo prezzo, "
    "laatste, ostatnio",
    "price": "price, prices, nav, kurs, preis, cours, prix, precio, prezzo, preco, koers, "
    "prijs, cena, цена, 价格, 가격",
    "quote": "open, high, low, volume, vol, change, chg, pct change, bid, ask, vwap, "
    "dividends, dividend, stock splits, capital gains, turnover, trades, open interest, "
    "openint, adj open, adj high, adj low, adj volume, eroffnung, eroffnungskurs, eroffn, "
    "eroeffnung, erster, hoch, tief, tageshoch, tagestief, hochst, tiefst, hochstkurs, "
    "tiefstkurs, volumen, stucke, anderung, veranderung, ouverture, ouv, haut, bas, plus haut, "
    "plus bas, variation, apertura, abrir, maximo, minimo, max, min, var, variacion, massimo, "
    "volumi, variazione, abertura, maxima, minima, variacao, opening, hoog, laag, hoogste, "
    "laagste, otwarcie, najwyzszy, najnizszy, wolumen, zmiana, открытие, "
    "максимум, минимум, объем, 开盘, 最高, 最低, 成交量, 시가, 고가, 저가, 거래량",
    "quantity": "quantity, qty, units, unit sales, units sold, quantity sold, qty sold, sold, "
    "demand, pieces, menge, anzahl, stuck, stuckzahl, absatz, nachfrage, quantite, qte, unites,"
    " demande, cantidad, unidades, demanda, quantita, pezzi, domanda, quantidade, aantal, "
    "stuks, ilosc, количество, кол во, 数量, 销量, 수량, 판매량",
    "sales": "sales, orders, verkauf, verkaufe, ventes, ventas, vendite, vendas, verkoop, "
    "sprzedaz, продажи",
    "revenue": "revenue, umsatz, erlos, omzet, fatturato, chiffre d affaires, ingresos, receita, "
    "przychod, выручка",
    "name": "ticker, tickers, symbol, symbols, asset, name, isin, wkn, instrument, security, "
    "fund, permno, product, product id, product name, sku, item, item id, stockcode, article, "
    "artikel, artikelnummer, produkt, wertpapier, symbole, produit, titre, nom, simbolo, "
    "producto, articulo, nombre, titolo, prodotto, articolo, nome, produto, ativo, naam, "
    "товар, артикул, 商品, 产品, 상품, 품목",
    "date": "date, dates, ds, datetime, timestamp, time, trade date, order date, sold at, datum, "
    "zeit, fecha, data, dato, period, periode, periodo, week, woche, semaine, semana, settimana, "
    "дата, 日期, 日付, 날짜, 일자",
    "day": "day, tag, jour, dia, giorno, dag, dzien",
    "month": "month, monat, mois, mes, mese, maand, miesiac",
    "year": "year, jahr, annee, ano, anno, jaar, rok",
    "counter": "id, no, nr, row, t, step, unnamed 0",
    "total": "total, totals, sum, subtotal, grand total, average, summe, gesamt, "
    "gesamtergebnis, zwischensumme, somme, suma, totale, totaal, razem",
}
# Words that tell what a column of a sales file is, wherever they stand in its header.
_PARTS = {
    "code": "id, no, nr, num, number, code, sku, stockcode, nbr, ean, upc, gtin, isbn, asin, "
    "artikelnummer, nummer, numero, codigo, codice, ref, артикул",
    "product": "product, products, item, items, sku, stockcode, article, "
    "artikel, artikelnummer, produkt, produit, "
    "producto, articulo, prodotto, articolo, produto, ean, upc, gtin, isbn, asin, lineitem, "
    "warengruppe, produktgruppe, artikelgruppe, "
    "description, family, dept, department, товар, артикул, 商品, 产品, 상품, 품목",
    "store": "store, shop, outlet, branch, warehouse, location, site, filiale, laden, lager, "
    "magasin, tienda, sucursal, negozio, loja, winkel, sklep, магазин, 门店, 매장",
    "record": "order, receipt, invoice, transaction, ticket, bill, customer, client, payment, "
    "card, cashier, email, note, notes, comment, currency, time, weekday, day, month, year, week, "
    "country, beleg, bon, rechnung, kunde, facture, factura, pedido, uhrzeit",
    "measure": "price, cost, revenue, total, value, money, discount, tax, profit, margin, rate, "
    "temperature, temp, humidity, rain, weather, holiday, promo, promotion, onpromotion, flag, "
    "stock, inventory, weight, cpi, unemployment, preis, umsatz, betrag, prix, precio, prezzo, "
    "preco, цена",
    "price": "price, prices, preis, prix, precio, prezzo, preco, prijs, cena, цена",
    "event": "promo, promotion, onpromotion, holiday, event, discount, markdown, offer, sale, off, "
    "campaign, flag, aktion, angebot, rabatt, feiertag, actie, korting, remise, ferie, descuento, "
    "festivo, sconto",
    "status": "status, state, type, statut, estado, stato",
    "cancelled": "cancelled, canceled, cancellation, void, voided, refund, refunded, return, "
    "returned, storno, storniert, retoure, annule, cancelado, annullato",
    "count": "volume, trades, count, transactions, timestamp, marketcap, mktcap, outstanding",
    "name": "name",
    "type": "type, typ, kind, tipo, action, side, direction, movement",
    "party": "payment, customer, client, card, account, supplier, vendor, asset, product, item",
    "unit": "unit, units, uom, einheit",
    "pack": "case, cases, carton, cartons, boxes, packs, pallets, dozen, dozens, thousands",
    "money": "price, cost, costs, revenue, value, total, subtotal, discount, tax, taxes, vat, "
    "rate, profit, margin, shipping, net, gross, wert, preis, umsatz, betrag",
    "attribute": "category, brand, supplier, vendor, title, variant, color, colour, size, weight, "
    "barcode, group, class, sector, exchange, region, city, zip, address, phone, channel, line, "
    "po, buyer, bezeichnung, lieferant, kategorie",
    "place": "bin, lot, batch, serial, shelf, aisle, zone, account, acquired, konto, depot, compte",
}
# Beside the words above, these may stand in a header that is run together, as in QTYORDERED.
_JOINED = "ordered, shipped, delivered, each, line, unit, net, gross, bestell, verkaufs, liefer"
PRICE_ROLES = ("adjusted", "close", "last", "price")
FIELD_ROLES = (*PRICE_ROLES, "quote")
DATE_ROLES = ("date", "day", "month", "year")


def fold(text: str) -> str:
    """Lower case with no accents."""
    if text.isascii():
        return text.lower()
    decomposed = unicodedata.normalize("NFKD", text.casefold())
    return "".join(char for char in decomposed if not unicodedata.combining(char))


_ROLES = {fold(word): role for role, words in _WORDS.items() for word in words.split(", ")}
_PART_WORDS = {kind: set(fold(words).split(", ")) for kind, words in _PARTS.items()}
_PIECES = {*_ROLES, *_JOINED.split(", ")}.union(*_PART_WORDS.values())


def words(text: str) -> str:
    """In lower case, with a blank between its words."""
    return " ".join(re.findall(r"[^\W_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text))))


def words_of(header: str) -> set[str]:
    """A header's words in lower case, and the two known words of any that is run together."""
    parts = words(header).split()
    halves = [(w[:cut], w[cut:]) for w in parts if w not in _PIECES for cut in range(3, len(w) - 1)]
    return {*parts, "".join(parts)}.union(*(pair for pair in halves if _PIECES.issuperset(pair)))


@functools.lru_cache(maxsize=2**14)
def mentions(header: str) -> frozenset[str]:
    """The kinds of word within a header, such as `code` and `product` in `ProductID`."""
    words = words_of(header)
    kinds = {kind for kind, known in _PART_WORDS.items() if words & known}
    return frozenset(kinds | ({_ROLES.get(word, "") for word in words} & {"quantity", "sales"}))


@functools.lru_cache(maxsize=2**14)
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
