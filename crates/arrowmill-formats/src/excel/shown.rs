//! What a number format says about the numbers that it shows.

/// What a cell's number stands for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Shown {
    Number,
    Date,
    Timestamp,
    Time,
    Duration,
    /// A date, a time or both: the value must tell.
    Moment,
    /// A code such as `00000` or `000-0000`. Each `0` takes a digit.
    Code(Box<str>),
}

impl Shown {
    /// A format that workbooks name by its number alone.
    pub fn built_in(id: u32) -> Self {
        match id {
            14..=17 | 27..=31 | 36 | 50 | 51 | 54 | 57 | 58 => Self::Date,
            18..=21 | 32 | 33 | 45 | 47 => Self::Time,
            22 => Self::Timestamp,
            46 | 79 => Self::Duration,
            34 | 35 | 52 | 53 | 55 | 56 | 71..=81 => Self::Moment,
            _ => Self::Number,
        }
    }

    /// A format that is spelled out. Its first section decides.
    pub fn of(format: &str) -> Self {
        // `symbols` is what has a meaning; `template` also has the literal text between.
        let (mut symbols, mut template) = (String::new(), String::new());
        let mut chars = format.chars();
        while let Some(char) = chars.next() {
            match char {
                ';' => break,
                '"' => template.extend(chars.by_ref().take_while(|char| *char != '"')),
                '\\' => template.extend(chars.next()),
                '_' | '*' => _ = chars.next(),
                '[' => {
                    let inside: String = chars.by_ref().take_while(|char| *char != ']').collect();
                    let repeats = |unit| inside.chars().all(|it| it.to_ascii_lowercase() == unit);
                    if !inside.is_empty() && ['h', 'm', 's'].into_iter().any(repeats) {
                        return Self::Duration;
                    }
                }
                _ => {
                    symbols.push(char.to_ascii_lowercase());
                    template.push(char);
                }
            }
        }
        let zeros = symbols.matches('0').count();
        if zeros > 1
            && symbols.chars().all(|char| matches!(char, '0' | '-' | ' ' | '(' | ')'))
            && template.matches(|char: char| char.is_ascii_digit()).count() == zeros
        {
            return Self::Code(template.trim().into());
        }
        Self::of_symbols(&symbols)
    }

    fn of_symbols(symbols: &str) -> Self {
        let is_number = symbols.contains(['0', '#', '?', '@'])
            && !["s.0", "s,0"].iter().any(|fraction| symbols.contains(fraction));
        if is_number || symbols.contains("general") || symbols.contains("standard") {
            return Self::Number;
        }
        let has_time = symbols.contains(['h', 's']);
        let has_day =
            symbols.contains(['y', 'd']) || symbols.contains("mmm") || symbols.contains("aaa");
        match (has_day, has_time) {
            (true, true) => Self::Timestamp,
            (false, true) => Self::Time,
            (false, false) if !symbols.contains('m') => Self::Number,
            (_, false) => Self::Date,
        }
    }
}

/// `number` in the `template` of a [`Shown::Code`]. The first place takes any digits to spare.
pub(super) fn code(template: &str, number: u64) -> String {
    let places = template.matches('0').count();
    let digits = format!("{number:0places$}", places = places.min(u16::MAX.into()));
    let mut spare = digits.len().saturating_sub(places);
    let (mut digits, mut code) = (digits.chars(), String::new());
    for char in template.chars() {
        match char {
            '0' => code.extend(digits.by_ref().take(1 + std::mem::take(&mut spare))),
            _ => code.push(char),
        }
    }
    code
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn formats_are_told_apart() {
        let cases = [
            (Shown::Number, &["General", "0", "0.00", "#,##0 \"days\"", "0.00 USD", "@"][..]),
            (Shown::Number, &["0.0E+00", "[Red]0;[h]", "\"yes\";;\"no\"", "00.0", "00%", ""]),
            (Shown::Date, &["dd/mm/yyyy", "mmm\\-yy", "[$-F800]dddd\\,\\ mmmm", "MM", "d;@"]),
            (Shown::Timestamp, &["yyyy-mm-dd\\Thh:mm:ss.000", "m/d/yy h:mm AM/PM"]),
            (Shown::Time, &["h:mm", "[$-409]h:mm AM/PM", "mm:ss.0", "[Magenta]hh\"d\""]),
            (Shown::Duration, &["[h]:mm", "[MM]:ss", "[s]"]),
            (Shown::Code("00000".into()), &["00000", "00000_)", "[Blue]00000;@"]),
            (Shown::Code("No 00-0".into()), &["\"No \"00\\-0"]),
        ];
        for (shown, formats) in cases {
            for format in formats {
                assert_eq!(Shown::of(format), shown, "{format}");
            }
        }
    }

    #[test]
    fn a_code_loses_no_digit() {
        assert_eq!(code("000-00", 42), "000-42");
        assert_eq!(code("A00-0", 123_456), "A12345-6");
    }
}
