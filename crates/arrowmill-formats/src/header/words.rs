//! The words and signs that give a cell away.

/// What export details start with, or titles hold.
const DETAIL_WORDS: &str = "report export exported generated created printed extracted downloaded \
    prepared produced statement source title period confidential copyright bericht exportiert \
    erstellt rapport exporté informe";
/// What columns of numbers and dates are often called.
const FIGURE_NAMES: &str = "id no nr number total amount sum price cost qty quantity count value \
    date time timestamp year age score balance debit credit rate weight datum betrag preis montant";
/// What columns of text are often called.
const TEXT_NAMES: &str = "name surname firstname lastname username city town country region state \
    county address street postcode zip email phone team department company supplier customer \
    product item category type status description code label role title author comment note notes \
    colour color size gender language url key field column source target destination vorname \
    nachname stadt ort land nom ville pays nombre ciudad";
const TOTAL_WORDS: &str = "total totals subtotal subtotals sum summe gesamt gesamtsumme insgesamt \
    zwischensumme totaal totale totales totaux totalt summa suma razem celkem yhteensä kopā toplam \
    итого всего 合计 总计 合計 総計 小计 小計 합계 총계";
const UNITS: &str = "s ms us ns sec min h hr hrs d m mm cm km nm um in ft mi g kg mg t lb lbs l ml \
    k c f degc degf deg rad v mv kv a ma w kw mw kwh mwh j kj n kn pa hpa kpa mpa bar mbar psi hz \
    khz mhz ghz db dbm rpm ppm ppb mol ohm lux mph kph knots pct percent utc ts rn usd eur gbp \
    years days hours minutes seconds meters metres degrees volts counts units";

fn lists(list: &str, word: &str) -> bool {
    list.split(' ').any(|listed| listed == word)
}

fn words_of(text: &str) -> Vec<String> {
    let words = text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
    words.take(12).map(str::to_lowercase).collect()
}

/// Digits with marks, and perhaps a sign, brackets, a currency or a percent sign.
pub(super) fn is_amount(text: &str) -> bool {
    let is_trimming = |c: char| "+-−()%$£€¥₹₽₩".contains(c) || c.is_whitespace();
    let is_inner = |c: char| c.is_ascii_digit() || ".,'’".contains(c) || c.is_whitespace();
    text.trim_matches(is_trimming).chars().all(is_inner)
        || text.replace(',', ".").parse::<f64>().is_ok()
}

pub(super) fn is_stand_in(text: &str) -> bool {
    matches!(text, "-" | "--" | "–" | "." | ".." | "..." | "?" | "NaN" | "nan" | "\\N" | "None")
}

/// Whether a cell reads like a title or an export detail rather than a column's name.
pub(super) fn is_detail(text: &str) -> bool {
    text.ends_with(':')
        || text.contains(": ")
        || text.starts_with(char::is_uppercase)
            && words_of(text).iter().any(|word| lists(DETAIL_WORDS, word))
}

pub(super) fn is_comment(text: &str) -> bool {
    ["#", "//", "%", "!", "*", ";"].iter().any(|prefix| text.starts_with(prefix))
}

pub(super) fn names_a_figure(text: &str) -> bool {
    matches!(&words_of(text)[..], [.., last] if lists(FIGURE_NAMES, last))
}

pub(super) fn names_a_column(text: &str) -> bool {
    matches!(&words_of(text)[..], [last] | [_, last] if lists(TEXT_NAMES, last) || lists(FIGURE_NAMES, last))
}

/// `Total`, `Grand total:` or `Total for March`.
pub(super) fn is_total(text: &str) -> bool {
    let words = words_of(text);
    let ends = [words.first(), words.last()];
    words.len() <= 6 && ends.into_iter().flatten().any(|word| lists(TOTAL_WORDS, word))
}

pub(super) fn is_unit(text: &str) -> bool {
    let is_bracketed = text.starts_with(['(', '[']) && text.ends_with([')', ']']);
    let lower = text.to_lowercase();
    let parts = || lower.split(['/', '^', '*', ' ', '-']);
    let is_known = |part: &str| lists(UNITS, part.trim_end_matches(|c: char| c.is_numeric()));
    text.len() <= 24
        && (is_bracketed
            || text.contains(['°', 'µ', 'μ', 'Ω', '%', '£', '$', '€'])
            || ["yyyy", "hh:mm"].iter().any(|pattern| lower.contains(pattern))
            || parts().all(|part| is_known(part) || part.parse::<u8>().is_ok()))
}

/// A line drawn under a name.
pub(super) fn is_rule(text: &str) -> bool {
    text.bytes().all(|byte| matches!(byte, b'-' | b'=' | b'+' | b' '))
}
