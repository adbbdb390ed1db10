//! From some files to one schema.

use std::sync::Arc;

use arrow::datatypes::{DataType, Schema};

use super::files::Files;
use super::layout::{Dialect, Layout};
use super::{DelimitedReader, decode, pieces};
use crate::text::{self, Spread, TextInput};
use crate::values::{Coverage, Evidence, Rules, Syntax, Typing};
use crate::{
    Certainty, Depth, Detected, Findings, Input, Notice, Place, ReadOptions, Reader, Result, Survey,
};

/// A sample reads the headers of this many files.
const SAMPLED_FILES: usize = 256;

/// Surveys delimited files, which become one table.
pub(crate) fn open(
    inputs: Vec<Arc<dyn Input>>,
    options: &ReadOptions,
    survey: &Survey,
) -> Result<Box<dyn Reader>> {
    let mut rules = Rules::new(&options.values)?;
    let mut files = Files::new(options.delimited.check()?, rules.clone());
    let inputs = TextInput::all(inputs, options)?;
    let declared = learn_columns(&mut files, &inputs, &rules, survey)?;
    if files.model().is_some_and(|model| model.layout.dialect.delimiter == b';') {
        rules = rules.with_syntax(Syntax::CommaLikely);
    }

    // A declared type goes by the first value that shows a spelling, so it needs them in order.
    let spread = if declared.iter().any(Option::is_some) { Spread::Start } else { Spread::Even };
    let (evidence, rows, seen) = gather(&files, &inputs, &rules, survey, spread)?;
    let coverage = match seen.is_complete {
        true => Coverage::Whole,
        false if inputs.iter().any(|input| input.size().is_none()) => Coverage::Pipe,
        false => Coverage::Sample,
    };
    let typings: Arc<[Typing]> = (files.names.iter().zip(&evidence).zip(&declared))
        .map(|((name, evidence), declared)| {
            Typing::settle(name, evidence, declared.as_ref(), &rules, coverage)
        })
        .collect();

    let mut findings = describe(&files, &inputs, &typings, options);
    (findings.rows, findings.bytes) = (seen.total_rows(rows), seen.total_bytes);
    let schema = Arc::new(Schema::new(typings.iter().map(Typing::field).collect::<Vec<_>>()));
    let chunk_bytes = survey.chunk_bytes;
    Ok(Box::new(DelimitedReader { inputs, files, schema, typings, findings, chunk_bytes }))
}

/// Reads as many headers as the survey calls for, and gives each column's declared type.
fn learn_columns(
    files: &mut Files,
    inputs: &[TextInput],
    rules: &Rules,
    survey: &Survey,
) -> Result<Vec<Option<DataType>>> {
    let declared = |files: &Files| {
        let names: Vec<_> = files.names.iter().map(String::as_str).collect();
        rules.declared(&names, survey.target.as_deref())
    };
    if survey.depth == Depth::Sample {
        files.learn(&inputs[..inputs.len().min(SAMPLED_FILES)])?;
        // Otherwise a later file may have the first columns, or the one that `types` names.
        if let (Some(_), Ok(declared)) = (files.model(), declared(files)) {
            return Ok(declared);
        }
    }
    files.learn(inputs)?;
    if files.names.is_empty() { Ok(Vec::new()) } else { declared(files) }
}

/// The evidence for each column, and how many rows gave it.
fn gather(
    files: &Files,
    inputs: &[TextInput],
    rules: &Rules,
    survey: &Survey,
    spread: Spread,
) -> Result<(Vec<Evidence>, u64, text::Coverage)> {
    let shapes: Arc<[_]> = files.shapes.clone().into();
    // Files without rows, and those whose headers are not known, are passed over whole.
    let passed_over = Layout {
        dialect: Dialect { delimiter: b',', quote: None },
        has_header: false,
        names: Vec::new(),
        preamble: (0, 0),
    };
    let shape = |index: usize| files.shapes.get(index)?.as_deref();
    let (mut evidence, mut rows) = (vec![Evidence::default(); files.names.len()], 0);
    let rules = rules.clone();
    let mut seen = text::examine(
        inputs,
        survey,
        spread,
        |index, stream, bytes| {
            let layout = shape(index).map_or(&passed_over, |shape| &shape.layout);
            pieces(stream, layout, layout.names.len(), bytes)
        },
        move |index, piece| match shapes.get(index) {
            Some(Some(shape)) => decode::observe(piece, &shape.layout, &rules),
            _ => Ok((Vec::new(), 0)),
        },
        |index, (found, count)| {
            for (&column, found) in shape(index).iter().flat_map(|shape| &shape.columns).zip(&found)
            {
                evidence[column].merge(found);
            }
            rows += count;
            Ok(())
        },
    )?;
    seen.is_complete &= files.shapes.len() == inputs.len();
    Ok((evidence, rows, seen))
}

fn describe(
    files: &Files,
    inputs: &[TextInput],
    typings: &[Typing],
    options: &ReadOptions,
) -> Findings {
    let place = |input: &TextInput| Place::file(Arc::clone(input.name()));
    let mut detected = inputs.first().map(TextInput::detected).unwrap_or_default();
    if let Some(layout) = files.model().map(|model| &model.layout) {
        if options.delimited.delimiter.is_none() {
            let reason = match layout.names.len() {
                1 => "nothing splits the first row",
                _ => "splits the first rows most evenly",
            };
            let delimiter = char::from(layout.dialect.delimiter).to_string();
            detected.push(Detected::new("delimiter", delimiter, reason));
        }
        if options.delimited.header.is_none() {
            let reason = match layout.has_header {
                true => "the first row does not look like data",
                false => "the first row looks like data",
            };
            detected.push(Detected::new("header", layout.has_header, reason));
        }
    }
    detected.extend(typings.iter().map(Typing::detected));

    let mut notices = Vec::new();
    let mut headless = (files.shapes.iter().zip(inputs))
        .filter(|(shape, _)| shape.as_ref().is_some_and(|shape| !shape.layout.has_header));
    if let (None, Some((_, first))) = (&options.delimited.header, headless.next()) {
        let mut notice = Notice::new(
            "the first row looks like data, so the columns are named column_1 and so on. Set \
             `header` to `true` or `false` to settle it.",
            place(first),
        );
        notice.count += headless.count() as u64;
        notices.push(notice);
    }
    let whole = if let [only] = inputs { place(only) } else { Place::default() };
    notices.extend(typings.iter().filter_map(|typing| typing.notice(whole.clone())));

    let certainty = if files.shapes.len() < inputs.len() {
        Certainty::ColumnsGuessed
    } else if typings.iter().any(Typing::is_provisional) {
        Certainty::TypesGuessed
    } else {
        Certainty::Exact
    };
    Findings { certainty, detected, notices, rows: None, bytes: None }
}
