//! `interval`: months, days and microseconds.
//!
//! Arrow's parser knows neither PostgreSQL's own output nor ISO 8601, and the server's would round.

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::{
    DataType, DurationMicrosecondType, IntervalMonthDayNanoType, IntervalUnit, TimeUnit,
};
use arrowmill_formats::{Result, cast};

use super::cells::{Cells, Why};
use super::never;
use super::scalar::{OUT_OF_RANGE, TOO_FINE, put};
use crate::postgres::types::{IntervalStep, PgType};

const SECOND: i128 = 1_000_000;
const MINUTE: i128 = 60 * SECOND;
const HOUR: i128 = 60 * MINUTE;
const UNREADABLE: Why =
    Why::Borrowed("it is not an interval like \"1 year 2 mons 3 days 04:05:06\" or \"P1Y2M3DT4H\"");

/// Months, days and microseconds.
type Span = [i128; 3];

pub(super) fn encode(array: &ArrayRef, to: &PgType, step: IntervalStep) -> Result<Cells> {
    match array.data_type() {
        DataType::Duration(_) => {
            let micros = cast::exact(array, &DataType::Duration(TimeUnit::Microsecond))?;
            let values = micros.array.as_primitive::<DurationMicrosecondType>().iter();
            let write = |micros: i64, out: &mut _| write([0, 0, micros.into()], step, out);
            Ok(Cells::of(array, to, values, write).after(micros))
        }
        DataType::Interval(_) => {
            let spans = cast::exact(array, &DataType::Interval(IntervalUnit::MonthDayNano))?;
            let values = spans.array.as_primitive::<IntervalMonthDayNanoType>().iter();
            let cells = Cells::of(array, to, values, |span, out| match span.nanoseconds {
                nanos if nanos % 1000 != 0 => Err(TOO_FINE),
                nanos => {
                    write([span.months.into(), span.days.into(), (nanos / 1000).into()], step, out)
                }
            });
            Ok(cells.after(spans))
        }
        from if from.is_string() => {
            Cells::of_text(array, to, |text, out| write(parse(text)?, step, out))
        }
        from => Err(never(from, to)),
    }
}

fn write([months, days, micros]: Span, step: IntervalStep, out: &mut Vec<u8>) -> Result<(), Why> {
    let is_kept = match step {
        IntervalStep::Months(step) => months % i128::from(step) == 0 && (days, micros) == (0, 0),
        IntervalStep::Day => micros == 0,
        IntervalStep::Micros(step) => micros % i128::from(step) == 0,
    };
    if !is_kept {
        return Err("its smallest part would be lost".into());
    }
    put(out, &i64::try_from(micros).map_err(|_| OUT_OF_RANGE)?.to_be_bytes())?;
    [days, months].into_iter().try_for_each(|count| {
        put(out, &i32::try_from(count).map_err(|_| OUT_OF_RANGE)?.to_be_bytes())
    })
}

fn parse(text: &str) -> Result<Span, Why> {
    let text = text.trim().to_ascii_lowercase();
    let (text, is_negated) = match (text.strip_suffix("ago"), text.strip_prefix("-p")) {
        (Some(rest), _) => (rest, true),
        (_, Some(_)) => (&text[1..], true),
        _ => (text.as_str(), false),
    };
    let is_iso = text.starts_with('p');
    let mut rest = text.strip_prefix(['p', '@']).unwrap_or(text).trim();
    let mut span = Span::default();
    let mut is_in_date = is_iso;
    loop {
        if let Some(time) = rest.strip_prefix('t').filter(|_| is_in_date) {
            (rest, is_in_date) = (time, false);
        }
        let number = take(&mut rest, |c| c.is_ascii_digit() || "+-.:".contains(c));
        let unit = take(&mut rest, |c| c.is_ascii_alphabetic() && !(is_in_date && c == 't'));
        take(&mut rest, |c| c == ',');
        match unit {
            "" if number.contains(':') => add_clock(&mut span, number)?,
            "" if rest.is_empty() => add(&mut span, number, 2, SECOND)?,
            "m" if is_in_date => add(&mut span, number, 0, 1)?,
            _ => {
                let (part, size) = unit_of(unit).ok_or(UNREADABLE)?;
                add(&mut span, number, part, size)?;
            }
        }
        if rest.is_empty() {
            return Ok(if is_negated { span.map(|part| -part) } else { span });
        }
    }
}

fn take<'a>(text: &mut &'a str, belongs: impl Fn(char) -> bool) -> &'a str {
    let (taken, rest) = text.split_at(text.find(|c| !belongs(c)).unwrap_or(text.len()));
    *text = rest.trim_start();
    taken
}

/// The part of a span that a unit counts in, and its size there.
fn unit_of(name: &str) -> Option<(usize, i128)> {
    Some(match name.strip_suffix('s').filter(|_| name.len() > 2).unwrap_or(name) {
        "decade" => (0, 120),
        "y" | "yr" | "year" => (0, 12),
        "mon" | "month" => (0, 1),
        "w" | "week" => (1, 7),
        "d" | "day" => (1, 1),
        "h" | "hr" | "hour" => (2, HOUR),
        "m" | "min" | "minute" => (2, MINUTE),
        "s" | "sec" | "second" => (2, SECOND),
        "ms" | "msec" | "millisecond" => (2, 1000),
        "us" | "usec" | "microsecond" => (2, 1),
        _ => return None,
    })
}

/// Adds `h:mm` or `h:mm:ss`, whose sign is that of the whole.
fn add_clock(span: &mut Span, clock: &str) -> Result<(), Why> {
    let unsigned = clock.strip_prefix(['-', '+']).unwrap_or(clock);
    let sign = if clock.starts_with('-') { -1 } else { 1 };
    let mut parts = unsigned.split(':');
    for (size, part) in [HOUR, MINUTE, SECOND].into_iter().zip(&mut parts) {
        let is_in_range = size == HOUR || part.parse::<f64>().is_ok_and(|count| count < 60.0);
        if !is_in_range || part.contains(['-', '+']) || size != SECOND && part.contains('.') {
            return Err(UNREADABLE);
        }
        add(span, part, 2, sign * size)?;
    }
    parts.next().map_or(Ok(()), |_| Err(UNREADABLE))
}

/// Adds `number` times `size` to one part. As on the server, a fraction of a month counts in days,
/// of which it has 30, and a fraction of a day in hours, of which it has 24.
fn add(span: &mut Span, number: &str, part: usize, size: i128) -> Result<(), Why> {
    const NEXT: Span = [30, 24 * HOUR, 1];

    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if !fraction.bytes().all(|digit| digit.is_ascii_digit()) {
        return Err(UNREADABLE);
    }
    let fraction = fraction.trim_end_matches('0');
    if whole.len() + fraction.len() > 24 {
        return Err(OUT_OF_RANGE);
    }
    let digits: i128 = format!("{whole}{fraction}").parse().map_err(|_| UNREADABLE)?;
    let (mut rest, divisor) = (digits * size, 10_i128.pow(fraction.len() as u32));
    for part in part..span.len() {
        span[part] = span[part].checked_add(rest / divisor).ok_or(OUT_OF_RANGE)?;
        rest = rest % divisor * NEXT[part];
    }
    if rest == 0 { Ok(()) } else { Err(TOO_FINE) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_usual_spellings_are_read() {
        for (text, span) in [
            ("1 year 2 mons -3 days +04:05:06.5", [14, -3, 4 * HOUR + 5 * MINUTE + 6_500_000]),
            ("P1Y2M3DT4M0.25S", [14, 3, 4 * MINUTE + 250_000]),
            ("-PT90S", [0, 0, -90 * SECOND]),
            ("@ 1.5 days ago", [0, -1, -12 * HOUR]),
            ("2 days, 0:00:03", [0, 2, 3 * SECOND]),
            ("-00:30", [0, 0, -30 * MINUTE]),
            ("1h30m", [0, 0, 90 * MINUTE]),
            ("15", [0, 0, 15 * SECOND]),
        ] {
            assert_eq!(parse(text), Ok(span), "{text}");
        }
        for text in ["", "P", "soon", "1 2", "1:2:3:4", "1:75", "1.-5 days", "0.0000001 s", "1 é"]
        {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
