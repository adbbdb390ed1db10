//! Choosing between ways of quoting by the rows that each would break.
//!
//! A file is read with `"`, doubled, until some row breaks under that and is sound under another
//! way. Only then is it gone through with each, so a clean file pays nothing.

use std::cmp::Reverse;

use super::grammar::Grammar;
use super::layout::{Layout, spelled};
use super::options::Given;
use super::plain::{Flaw, Record, Tokenizer};
use crate::text::TextInput;
use crate::{Depth, Result, Survey};

/// The other ways of quoting that the options allow.
fn alternatives(grammar: &Grammar, given: &Given) -> Vec<Grammar> {
    // Where commas split the fields, a quote that is never closed is damage and not a style.
    let may_lack_quotes = !matches!(grammar.delimiter.bytes(), b"," | b";");
    let mut quotes = vec![Some(b'"'), Some(b'\'')];
    quotes.extend(may_lack_quotes.then_some(None));
    let quotes = given.quote.map_or(quotes, |quote| vec![quote]);
    let escapes = given.escape.map_or(vec![None, Some(b'\\')], |escape| vec![escape]);
    let pairs = escapes.iter().flat_map(|escape| quotes.iter().map(|quote| (*quote, *escape)));
    let is_free = |it: Option<u8>| it.is_none_or(|it| !grammar.delimiter.bytes().contains(&it));
    (pairs.filter(|&(quote, escape)| is_free(quote) && is_free(escape)))
        .map(|(quote, escape)| Grammar { quote, escape, ..grammar.clone() })
        .filter(|other| other != grammar)
        .collect()
}

/// Whether `grammar` makes a poor job of `record`.
fn breaks(record: &Record, grammar: &Grammar, layout: &Layout) -> bool {
    // Giving up `"` would mend any damage to it, so fields that still look quoted count against that.
    let looks_quoted = |field: &[u8]| match grammar.quote {
        Some(b'"') => false,
        Some(_) => field.starts_with(b"\""),
        None => matches!(field, [b'"', .., b'"'] | [b'"', .., b'"', b' ']),
    };
    record.flaw.is_some()
        || record.reach > layout.width()
        || record.reach > 0 && record.count < layout.required
        || record.fields.iter().flatten().any(|field| looks_quoted(field))
}

/// The options under which a broken `record`, written as `raw`, would be sound, if there are any.
pub(super) fn cure(record: &Record, raw: &[u8], layout: &Layout, given: &Given) -> Option<String> {
    // Most broken rows are merely short or long, and hold nothing that other rules would change.
    let could_differ = record.flaw.is_some()
        || layout.grammar.quote != Some(b'"')
        || memchr::memchr2(b'\'', b'\\', raw).is_some();
    if !could_differ || !breaks(record, &layout.grammar, layout) {
        return None;
    }
    let cures = |grammar: &Grammar| {
        let mut other = Record::default();
        Tokenizer::new(raw, grammar, layout.width()).read(&mut other);
        // The row was cut by the present rules, and under others it may run on.
        let is_open = matches!(other.flaw, Some((Flaw::Unclosed, _)));
        let may_go_on = is_open && grammar.quote != layout.grammar.quote
            || grammar
                .escape
                .is_some_and(|it| is_open && raw.contains(&it) || raw.ends_with(&[it]));
        may_go_on || !breaks(&other, grammar, layout)
    };
    let Grammar { quote, escape, .. } =
        alternatives(&layout.grammar, given).into_iter().find(cures)?;
    Some(match quote == layout.grammar.quote {
        true => format!("`escape={}`", spelled(escape)),
        false => format!("`quote={}`", spelled(quote)),
    })
}

/// The options that would confirm an unusual guess at the quoting, if `record` counts against it.
/// Enough such rows overturn the guess, even if no other way would mend one of them.
pub(super) fn doubt(record: &Record, layout: &Layout, given: &Given) -> Option<String> {
    let Grammar { quote, escape, .. } = layout.grammar;
    let is_guessed =
        given.quote.is_none() && quote != Some(b'"') || given.escape.is_none() && escape.is_some();
    (is_guessed && breaks(record, &layout.grammar, layout))
        .then(|| format!("`quote={}` and `escape={}`", spelled(quote), spelled(escape)))
}

/// The grammar that breaks the fewest lines of as much of `input` as `survey` covers, if that is
/// not the present one.
pub(super) fn better(
    input: &TextInput,
    layout: &Layout,
    given: &Given,
    survey: &Survey,
) -> Result<Option<Grammar>> {
    let is_sampled = survey.depth == Depth::Sample || input.size().is_none();
    let broken_lines = |grammar: &Grammar| -> Result<u64> {
        let trial = Layout { grammar: grammar.clone(), ..layout.clone() };
        let (stream, bytes, most) = match is_sampled {
            true => (input.peek()?, survey.sample_bytes, 1),
            false => (input.open()?, survey.chunk_bytes, usize::MAX),
        };
        let mut broken = 0;
        for piece in super::pieces(stream, &trial, given, layout.width(), bytes)?.take(most) {
            // A quote that is never closed can make a row too long to read.
            let Ok(mut piece) = piece else { return Ok(u64::MAX) };
            super::decode::prepare(&mut piece, grammar, given);
            let mut rows = Tokenizer::new(&piece.text, grammar, layout.width());
            let mut record = Record::default();
            while rows.read(&mut record) {
                if breaks(&record, grammar, layout) {
                    broken += (rows.lines - record.lines_before).max(1);
                }
            }
        }
        Ok(broken)
    };
    let mut best = (broken_lines(&layout.grammar)?, None);
    for other in alternatives(&layout.grammar, given) {
        if best.0 > 0 {
            let tried = (broken_lines(&other)?, Some(other));
            best = std::cmp::max_by_key(tried, best, |(broken, _)| Reverse(*broken));
        }
    }
    Ok(best.1)
}
