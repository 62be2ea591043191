# ruff: noqa: RUF001
"""What column headings mean, in the languages in which vendors publish."""

import re
import unicodedata
from enum import IntEnum
from functools import lru_cache


class Role(IntEnum):
    """What a column holds. Of one instrument's columns, the highest role is read."""

    UNKNOWN = 0
    SIDE = 1  # open, high, low, change and so on
    VOLUME = 2
    VALUE = 3  # says nothing on whether these are prices or returns
    RETURN = 4
    PRICE = 5
    CLOSE = 6
    ADJUSTED = 7


def fold(text: str) -> str:
    """`text` in lower case, with neither accents nor punctuation."""
    letters = unicodedata.normalize("NFKD", text.casefold().replace("ı", "i"))
    bare = "".join(c for c in letters if not unicodedata.category(c).startswith("M"))
    return " ".join(re.findall(r"[^\W_]+", bare))


def _words(text: str) -> frozenset[str]:
    return frozenset(fold(word).replace(" ", "") for word in text.split(","))


DATE_WORDS = _words(
    """date, dates, datetime, timestamp, time, day, period, month, week, dt, ds, trade date,
    trading date, trading day, observation date, time period, as of date, price date, nav date,
    effective date, value date, exchange date, open time, date time, caldt, datadate, trddt,
    datum, zeit,
    handelstag, fecha, data, dia, jour, séance, dato, päivä, päivämäärä, pvm, tarih, tanggal,
    tarikh, tarehe, ngày, дата, ημερομηνία, תאריך, التاريخ, تاريخ, تاریخ, तारीख, दिनांक, วันที่, 日期,
    交易日期, 时间, 日付, 日付け, 年月日, 날짜, 일자"""
)
YEAR_WORDS = _words("year, yr, yyyy, jahr, année, año, ano, anno, jaar, rok, год, 年")
MONTH_WORDS = _words("month, mon, mm, monat, mois, mes, mese, maand, miesiąc, месяц, 月")
DAY_WORDS = _words("day, dd, tag, jour, día, giorno, dag, dzień, день, 日")
COUNTER_WORDS = _words(", index, idx, id, n, no, nr, t, obs, row, rownames, unnamed 0, x, s no")
TICKER_WORDS = _words(
    """ticker, tickers, symbol, symbols, isin, cusip, sedol, ric, permno, gvkey, secid, tic,
    ts code, code, stock code, instrument, security, stock, asset, símbolo, symbole, wkn, kod,
    código, тикер, 代码, 股票代码, 銘柄コード, コード, 종목코드, stkcd, permco, security code,
    security id, scrip code, sc code, stock id, 证券代码"""
)
# Under these headings, whole numbers may be prices or flags as well as tickers.
VAGUE_TICKER_WORDS = _words("stock, asset, security, instrument, code, kod, código")
CLOCK_WORDS = _words("hour, hr, hh, h, he, hour ending, minute, min, hhmm, interval, bar, stunde")
TOTAL_WORDS = _words(
    """total, totals, grand total, sum, average, mean, min, max, summe, gesamt, mittelwert, moyenne,
    totale, promedio, итого, 合计, 合計"""
)
SUMMARY_WORDS = TOTAL_WORDS | _words(
    """low, high, lowest, highest, minimum, maximum, median, avg, count, std, stdev, std dev, sd,
    standard deviation, variance, volatility, range, change, mínimo, máximo, média, tief, hoch"""
)
NAME_WORDS = _words(
    """name, names, assets, holding, holdings, security name, asset name, company, identifier,
    holding ticker, issuer ticker, series, bezeichnung, titel, nom, titre, actif, nombre, activo,
    nome, ativo, 名称"""
)
WEIGHT_WORDS = _words(
    """weight, weights, weighting, wt, wgt, allocation, portfolio weight, gewicht, gewichtung,
    anteil, poids, pondération, peso, ponderación, weging, vikt, waga, ağırlık, вес, доля, 权重,
    比率, 비중"""
)
QUANTITY_WORDS = _words("shares, shares held, quantity, qty, units, lots, contracts, stück, anzahl")
MONEY_WORDS = _words(
    """market value, mkt value, mkt val, mv, value, position value, net market value, amount,
    notional, notional value, exposure, net exposure, marktwert, kurswert, valeur, valor"""
)
SIDE_WORDS = _words("side, long short, l s, direction, buy sell, b s, position type, action")
LONG_WORDS, SHORT_WORDS = _words("long, l, buy, b, cover"), _words("short, s, sell, sell short, ss")
MULTIPLIER_WORDS = _words(
    "multiplier, mult, contract size, contract multiplier, lot size, point value"
)
CURRENCY_WORDS = _words("currency, ccy, curr, währung, devise, moneda")
CASH_WORDS = _words(
    """cash, cash usd, usd cash, cash eur, eur cash, cash gbp, gbp cash, net cash, cash balance,
    cash and equivalents, cash equivalents, cash and cash equivalents, cash cash equivalents,
    cash and other, cash other, cash cash investments, kasse, barmittel, liquidität, liquidités,
    efectivo, caixa, 现金"""
)
SUM_WORDS = _words(
    """total, totals, grand total, subtotal, portfolio total, total portfolio, account total, sum,
    summe, gesamt, totale, итого, 合计, 合計"""
)
_ROLE_WORDS = {
    Role.ADJUSTED: """adj close, adjusted close, adjusted, close adj, close adjusted, adj,
        adjusted closing, adj closing, bereinigter schlusskurs, adj schluss, clôture ajustée,
        cours de clôture ajusté, cierre ajustado, fechamento ajustado, chiusura aggiustata,
        調整後終値, 调整后收盘价, 复权收盘价, 수정종가""",
    Role.CLOSE: """close, closing, close last, closing value, official close, px close, schluss,
        schlusskurs, clôture, cours de clôture, fermeture, cierre, precio de cierre, fechamento,
        fecho, chiusura, slot, slotkoers, slutkurs, stängning, stängningskurs, sluttkurs, lukkekurs,
        päätöskurssi, zamknięcie, kurs zamknięcia, závěr, záró, záróár, închidere, kapanış,
        penutupan, tutup, đóng cửa, giá đóng cửa, закрытие, цена закрытия, закриття, κλείσιμο,
        סגירה, שער נעילה, إغلاق, الإغلاق, سعر الإغلاق, बंद, ราคาปิด, 收盘, 收盘价, 收盤, 收盤價, 收市,
        終値, 종가, clsprc""",
    Role.PRICE: """price, prices, last, px last, last trade, ltp, settle, settlement, nav,
        net asset value, mid, level, index level, index value, kurs, preis, zuletzt, letzter,
        dernier, cours, prix, último, precio, preço, cotação, cotización, prezzo, laatste, koers,
        prijs, senaste, siste, sidste, pris, viimeisin, hinta, ostatnio, cena, şimdi, son, fiyat,
        terakhir, harga, bei, lần cuối, giá, цена, курс, ціна, τελευταία, τιμή, שער, מחיר, اخر سعر,
        السعر, ล่าสุด, ราคา, 价格, 價格, 单位净值, 価格, 基準価額, 현재가, 가격""",
    Role.RETURN: """ret, rets, return, returns, log return, log returns, log ret, daily return,
        daily returns, simple return, pct return, pct change, r, rendite, renditen, rendement,
        rendements, rendimiento, retorno, retornos, rentabilidad, rendimento, avkastning, getiri,
        stopa zwrotu, доходность, 收益率, 収益率, リターン, 수익률""",
    Role.VALUE: "value, values, obs value, prc, rate, wert, valeur, valor, valore, значение",
    Role.VOLUME: """volume, vol, adj volume, px volume, turnover, shares traded, trades, volumen,
        umsatz, stück, volumi, volym, wolumen, hacim, hac, kl, объем, объём, الحجم, 成交量, 交易量,
        成交额, 出来高, 거래량""",
    Role.SIDE: """open, opening, high, low, adj open, adj high, adj low, px open, px high, px low,
        change, chg, net change, change percent, prev close, previous close, pre close, previous,
        dividend, dividends, stock splits, split, splits, capital gains, open interest, open int,
        bid, ask, vwap, market cap, eröffnung, eröffn, erster, hoch, tief, tageshoch, tagestief,
        ouverture, ouv, plus haut, plus bas, haut, bas, variation, apertura, máximo, mínimo, máxima,
        mínima, abertura, massimo, minimo, var, hoog, laag, otwarcie, najwyższy, najniższy, açılış,
        yüksek, düşük, fark, pembukaan, tertinggi, terendah, perubahan, откр, открытие, макс, мин,
        изм, 开盘, 开盘价, 最高, 最高价, 最低, 最低价, 高, 低, 涨跌幅,
        始値, 高値, 安値, 시가, 고가, 저가, opnprc, hiprc, loprc, openprc, askhi, bidlo, retx,
        dlret, dlretx, shrcd, exchcd, siccd, hsiccd, hexcd, shrout, cfacpr, cfacshr, numtrd""",
}
_LONGEST_FIELD = 100
_LONGEST_HEADING = 1000  # the search for brackets is quadratic
_ROLES = {word: role for role, words in _ROLE_WORDS.items() for word in _words(words)}


def key(heading: str) -> str:
    """`heading` as it is looked up: folded, without a unit in brackets or a running number."""
    bare = re.sub(r"[(\[（].*?[)\]）]|^\d\. |\.\d$", "", heading[:_LONGEST_HEADING])
    return fold(bare).replace(" ", "")


@lru_cache(maxsize=4096)
def role_of(heading: str) -> Role:
    word = re.sub(r"^(day|daily|12m|52w(eek|k)?)(?=high|low|open|close|price)", "", key(heading))
    return _ROLES.get(word) or _ROLES.get(word.removesuffix("price"), Role.UNKNOWN)


def is_spelt_as_listed(heading: str) -> bool:
    """Whether `heading` has the right accents too, which a wrong code page changes."""
    return any(heading.strip().casefold() in words for words in _ROLE_WORDS.values())


def is_date_word(heading: str) -> bool:
    return key(heading) in DATE_WORDS


def is_weight_word(heading: str) -> bool:
    """Whether `heading` is such as Weight, Target weight or % of net assets."""
    words = fold(heading[:_LONGEST_FIELD]).split()
    is_share = re.match(r"(%|percent(age)?|pct)[ _]?($|of|net|port|nav|asset)", heading.casefold())
    # A fund may be called S&P 500 Equal Weight.
    is_short = len(words) <= 3 and "equal" not in words
    named = key(heading) in WEIGHT_WORDS or (is_short and not WEIGHT_WORDS.isdisjoint(words))
    return named or bool(is_share)


def split_heading(heading: str) -> tuple[str, str] | None:
    """The instrument and the field of a heading such as `SPY.Close` or `Adj Close_SPY`."""
    # A field is short and stands at one end. Trying every cut of a paragraph would take minutes.
    marks = [
        mark
        for mark in re.finditer(r"[\s._:|/-]+", heading)
        if min(mark.start(), len(heading) - mark.end()) <= _LONGEST_FIELD
    ]
    cuts = [(heading[: mark.start()], heading[mark.end() :]) for mark in marks]
    # The longest field first, so that "SPY Adj Close" is not the close of "SPY Adj".
    for instrument, field in [*cuts, *((tail, head) for head, tail in reversed(cuts))]:
        if instrument and len(field) <= _LONGEST_FIELD and role_of(field):
            return instrument, field
    return None
