//! Working out a file's layout from its first rows.

use std::sync::Arc;

use memchr::memmem;

use super::boundary::RowEnds;
use super::grammar::{Delimiter, Grammar};
use super::head::{Head, Start};
use super::layout::Layout;
use super::options::Given;
use super::plain::{Record, Tokenizer};
use crate::header::{HEAD_ROWS, Kind, Row};
use crate::text::{Cutter, TextInput};
use crate::values::Rules;
use crate::{Compression, Place, Result};

/// Of those that do equally well, the last wins: commas turn up in values most often.
const DELIMITERS: [u8; 6] = [b',', b'|', b';', b'\t', 0x01, 0x1f];
/// These are taken only on good evidence, and with a warning.
const RARE_DELIMITERS: [u8; 3] = [b':', b'~', b'^'];
/// The bytes and rows of a first look, and of a second where the first leaves doubt.
const LOOKS: [(usize, usize); 2] = [(16 << 10, 50), (256 << 10, HEAD_ROWS)];
/// A first row whose quote is still open after this much is taken as never closed.
const LONGEST_FIRST_ROW: usize = 16 << 20;
const WRAPPED_ROWS: &str = "there is one column, but each row looks like several fields inside \
                            one pair of quotes. Set `quote=none` to split them, or set `delimiter` \
                            if it is one column.";

/// Detects what the options leave open. Where the file gives no sign, it is taken to be like
/// `model`. A file with no row at all has no layout.
pub(super) fn layout(
    input: &TextInput,
    given: &Given,
    rules: &Rules,
    model: Option<&Layout>,
) -> Result<Option<Layout>> {
    let start = Start {
        text: Vec::new(),
        skipped: (0, 0),
        is_all: false,
        most_rows: LOOKS[0].1,
        given,
        rules,
        model,
    };
    look(input, start).map_err(|error| error.at(Place::file(Arc::clone(input.name()))))
}

fn look(input: &TextInput, mut start: Start) -> Result<Option<Layout>> {
    let given = start.given;
    let lines = Grammar::of_lines(given.row_end.clone());
    let mut pieces = Cutter::new(input.peek()?, RowEnds::new(&lines, 1, 0), LOOKS[0].0);
    let (mut wanted, mut named) = (1, None);
    loop {
        while start.text.len() < wanted
            && let Some(piece) = pieces.next().transpose()?
        {
            start.text.extend_from_slice(&piece.text);
            skip_lines(&mut start, &lines, &mut named);
        }
        let len = start.text.len();
        start.is_all = pieces.is_done();
        let is_enough = start.is_all || len > LONGEST_FIRST_ROW;
        // A pipe may have little more to give.
        let is_slow = input.size().is_none() && len < LOOKS[0].0 / 2 && !start.is_all;
        let delimiter = given.delimiter.clone().or(named.map(Delimiter::byte));
        let more = len + if is_slow { 1 } else { len.max(1) };
        wanted = match choose(&start, delimiter, input.name()) {
            // The header's last line may be still to come.
            Err(_) if !is_enough && len < LOOKS[1].0 && given.request.header_lines().is_some() => {
                more
            }
            Err(error) => return Err(error),
            Ok(None) if start.is_all => return Ok(None),
            Ok(None) => more,
            Ok(Some(head)) if head.has_open_quote() && !is_enough => more,
            Ok(Some(head)) if head.is_settled() || is_slow || start.most_rows == LOOKS[1].1 => {
                let is_wrapped = given.delimiter.is_none() && has_wrapped_rows(&head);
                let mut layout = head.into_layout(&start)?;
                layout.has_sep_line = named.is_some();
                layout.doubts = doubts(&layout, given);
                layout.doubts.extend(is_wrapped.then(|| WRAPPED_ROWS.to_owned()));
                return Ok(Some(layout));
            }
            Ok(Some(_)) => {
                start.most_rows = LOOKS[1].1;
                LOOKS[1].0
            }
        };
    }
}

/// Drops the lines that the options pass over, blank ones, and a `sep=` line, which is `named`.
fn skip_lines(start: &mut Start, lines: &Grammar, named: &mut Option<u8>) {
    let mut rest = &start.text[..];
    while !rest.is_empty() {
        let (line, after) = rest.split_at(lines.line_len(rest));
        let delimiter = named_delimiter(line).filter(|_| start.skipped.1 == 0);
        *named = named.or(delimiter);
        let is_skipped = start.skipped.1 < start.given.request.lines_above();
        if !(is_skipped || line.is_empty() || delimiter.is_some()) {
            break;
        }
        let len = line.len() + lines.row_end_len(after);
        start.skipped.1 += lines.count_lines(&rest[..len]);
        rest = &rest[len..];
    }
    let dropped = start.text.len() - rest.len();
    start.skipped.0 += dropped;
    start.text.drain(..dropped);
}

/// The delimiter in a line such as `sep=;`, which spreadsheets go by.
fn named_delimiter(line: &[u8]) -> Option<u8> {
    let (key, value) = line.strip_prefix(b"\"").unwrap_or(line).split_at_checked(4)?;
    let (&delimiter, padding) = value.split_first()?;
    let is_padding = |byte: &u8| *byte == delimiter || b"\" ,;".contains(byte);
    let is_fit = delimiter.is_ascii() && !delimiter.is_ascii_alphanumeric() && delimiter != b'"';
    (key.eq_ignore_ascii_case(b"sep=") && is_fit && padding.iter().all(is_padding))
        .then_some(delimiter)
}

fn choose(start: &Start, delimiter: Option<Delimiter>, file: &str) -> Result<Option<Head>> {
    if let Some(delimiter) = delimiter {
        return split(start, delimiter);
    }
    let is_free = |delimiter: &u8| !start.given.has_other_use_for(*delimiter);
    let ending = Compression::strip(file).rsplit('.').next().map(str::to_ascii_lowercase);
    let named = match ending.as_deref() {
        Some("tsv" | "tab") => Some(b'\t'),
        Some("psv") => Some(b'|'),
        _ => None,
    };
    let (mut heads, mut refusal) = (Vec::new(), None);
    let is_there = |delimiter: &u8| memchr::memchr(*delimiter, &start.text).is_some();
    for delimiter in DELIMITERS.into_iter().filter(is_free).filter(is_there) {
        match split(start, Delimiter::byte(delimiter)) {
            Ok(Some(head)) => heads.push(head),
            // The text is nothing but this delimiter.
            Ok(None) => return Ok(None),
            Err(error) => refusal = Some(error),
        }
    }
    // A name such as `.tsv` is believed, unless another delimiter alone splits every row evenly.
    let fits = |head: &Head| head.width() > 1 && head.evenness() == head.table().len();
    if let Some(named) = named.filter(is_free)
        && (is_there(&named) || !heads.iter().any(fits))
    {
        return split(start, Delimiter::byte(named));
    }
    if let Some(error) = refusal.filter(|_| !heads.iter().any(fits)) {
        return Err(error);
    }
    let (wide, narrow): (Vec<_>, Vec<_>) = heads.into_iter().partition(|head| head.width() > 1);
    let best = wide.into_iter().max_by_key(|head| (head.share(), head.typed_share(), head.width()));
    let share = best.as_ref().map_or(0, Head::share);
    if share < 50
        && let Some(rare) = rare_split(start, ending.as_deref() == Some("csv"))
        && rare.share() > share
    {
        return Ok(Some(rare));
    }
    // Rows that all split alike under a first one that does not are refused with their delimiter,
    // where with another they would pass as one column.
    if let Some(head) = best.or_else(|| narrow.into_iter().rfind(Head::splits_below_first_row)) {
        return Ok(Some(head));
    }
    let usual = start.model.map(|model| model.grammar.delimiter.clone());
    split(start, usual.unwrap_or(Delimiter::byte(if is_free(&b',') { b',' } else { b';' })))
}

/// The head with one delimiter, and with the padding, quoting and formulas that suit it.
fn split(start: &Start, delimiter: Delimiter) -> Result<Option<Head>> {
    let (given, text) = (start.given, &start.text[..]);
    let Some(mut head) = Head::new(start, given.grammar(delimiter))? else { return Ok(None) };
    let with = |grammar| Head::new(start, grammar).ok().flatten();
    let holds = |parts: [&[u8]; 2]| memmem::find(text, &parts.concat()).is_some();

    let between = head.grammar.delimiter.bytes().to_vec();
    if given.trim.is_none()
        && !(between.is_empty() || between.starts_with(b" "))
        && (holds([&between, b" "]) || holds([b" ", &between]))
        && let Some(trimmed) = with(Grammar { trims: true, ..head.grammar.clone() })
        && (trimmed.is_padded() || trimmed.share() > head.share() && holds([&between, b" \""]))
    {
        head = trimmed;
    }
    if given.unwrap_formulas.is_none() && holds([b"=", b"\""]) && has_formulas(&head, text) {
        head = with(Grammar { unwraps: true, ..head.grammar.clone() }).unwrap_or(head);
    }
    if given.quote.is_none() && between != b"'" && !text.contains(&b'"') && has_single_quotes(&head)
    {
        let single = with(Grammar { quote: Some(b'\''), ..head.grammar.clone() });
        head = single.filter(|single| single.share() >= head.share()).unwrap_or(head);
    }
    // The survey tries the other ways of quoting on the rows, but the header cannot wait for that.
    if given.escape.is_none() && between != b"\\" && head.has_flawed_header() {
        let escaped = with(Grammar { escape: Some(b'\\'), ..head.grammar.clone() });
        head = escaped.filter(|it| it.share() == 100).unwrap_or(head);
    }
    Ok(Some(head))
}

/// Whether a spreadsheet seems to have saved each whole row as one cell.
fn has_wrapped_rows(head: &Head) -> bool {
    let splits_evenly = |&delimiter: &u8| {
        let count = |row: &Row| row.text(0).matches(char::from(delimiter)).count();
        let first = count(&head.rows[0]);
        first > 0 && head.rows.iter().all(|row| count(row) >= first)
    };
    head.width() == 1 && head.rows.len() > 1 && DELIMITERS.iter().any(splits_evenly)
}

/// Whether spreadsheets are told to keep codes as text, as in `="007"`.
fn has_formulas(head: &Head, text: &[u8]) -> bool {
    let is_code = |cell: &str| {
        let inner = cell.strip_prefix("=\"").and_then(|rest| rest.strip_suffix('"'));
        inner.is_some_and(|inner| !inner.contains('"'))
    };
    let opens_field = |at: usize| match &text[..at] {
        [] | [.., b'\r' | b'\n'] => true,
        before => {
            !head.grammar.delimiter.is_run() && before.ends_with(head.grammar.delimiter.bytes())
        }
    };
    let is_bare = memmem::find_iter(text, b"=\"").any(opens_field);
    // Inside quotes it may be meant as it stands, unless a whole column is like that.
    (0..head.width()).any(|column| {
        let values = || head.body().iter().map(|row| row.text(column)).filter(|it| !it.is_empty());
        is_bare && values().any(is_code) || values().count() > 1 && values().all(is_code)
    })
}

/// Whether all of the header, or all the text below it, stands between single quotes.
fn has_single_quotes(head: &Head) -> bool {
    let are_quoted = |rows: &[Row]| {
        let texts = || rows.iter().flat_map(Row::values).filter(|cell| cell.kind == Kind::Text);
        let is_wrapped =
            |text: &str| text.len() > 1 && text.starts_with('\'') && text.ends_with('\'');
        texts().filter(|cell| is_wrapped(&cell.text)).count() > 1
            && texts().all(|cell| cell.text.starts_with('\'') || cell.text.ends_with('\''))
    };
    are_quoted(&head.table()[..1]) || are_quoted(head.body())
}

/// The table that blanks or a rare delimiter give, if it is more than text that happens to split.
fn rare_split(start: &Start, is_named_csv: bool) -> Option<Head> {
    let whole = split(start, Delimiter::byte(0)).ok().flatten()?;
    let is_moment = |row: &Row| row.kind(0) == Kind::Moment;
    let mut first = Record::default();
    Tokenizer::new(&start.text, &whole.grammar, 1).read(&mut first);
    let is_one_quoted_name = first.flaw.is_none() && start.text.starts_with(b"\"");
    if is_one_quoted_name || whole.rows.last().is_some_and(is_moment) {
        return None;
    }
    let is_table = |head: &Head| {
        let (width, typed, rows) = (head.width(), head.heading.typed.len(), head.body().len());
        let has_header = head.heading.has_header();
        let is_even = width > 1 && rows > 0 && head.evenness() * 4 >= head.table().len() * 3;
        is_even
            && match head.grammar.delimiter {
                Delimiter::Text(_) => has_header && head.share() == 100 && (typed > 0 || width > 2),
                Delimiter::Aligned => typed > 0 || has_header && rows > 1,
                Delimiter::Whitespace if width == 2 => typed == 2 && rows > 1 && !is_named_csv,
                Delimiter::Whitespace => typed * 2 >= width && rows > 1,
            }
    };
    let is_there = |byte: &u8| start.text.contains(byte) && !start.given.has_other_use_for(*byte);
    let rare = RARE_DELIMITERS.into_iter().filter(is_there).map(Delimiter::byte);
    let candidates = [Delimiter::Aligned, Delimiter::Whitespace].into_iter().chain(rare);
    let heads = candidates.filter_map(|delimiter| split(start, delimiter).ok().flatten());
    heads.filter(is_table).max_by_key(Head::share)
}

/// The guesses that would change values if they were wrong.
pub(super) fn doubts(layout: &Layout, given: &Given) -> Vec<String> {
    let Grammar { delimiter, quote, escape, unwraps, .. } = &layout.grammar;
    let mut doubts = Vec::new();
    let is_usual = matches!(delimiter.bytes(), [byte] if DELIMITERS.contains(byte));
    if given.delimiter.is_none() && !is_usual && !layout.has_sep_line {
        doubts.push(format!(
            "the fields are split as with `delimiter={delimiter}`. Set that if it is right, or \
             `delimiter=,` if the file has one column."
        ));
    }
    if given.quote.is_none() && *quote != Some(b'"') {
        let (what, option) = match quote {
            Some(_) => ("single quotes are taken to enclose fields", "'"),
            None => ("quotes are taken as plain text, since they do not enclose fields", "none"),
        };
        doubts.push(format!("{what}. Set `quote={option}` if that is right, or else `quote=\"`."));
    }
    if given.escape.is_none() && escape.is_some() {
        let doubt = "a backslash is taken to escape the quote, delimiter or backslash after it. Set \
                     `escape=\\` if that is right, or else `escape=none`.";
        doubts.push(doubt.to_owned());
    }
    if given.unwrap_formulas.is_none() && *unwraps {
        let doubt = "fields such as =\"007\" are read as 007. Set `unwrap_formulas` to `true` or \
                     `false` to settle it.";
        doubts.push(doubt.to_owned());
    }
    doubts
}
