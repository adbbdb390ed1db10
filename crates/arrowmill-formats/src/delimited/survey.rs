//! From some files to one schema.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use arrow::datatypes::{DataType, Schema};
use serde::{Deserialize, Serialize};

use super::decode::{self, Signs};
use super::files::Files;
use super::layout::Layout;
use super::{DelimitedReader, detect, pieces, quoting};
use crate::header::distinct_names;
use crate::text::{self, Spread, TextInput};
use crate::values::{Coverage, Evidence, Rules, Syntax, Typing};
use crate::{
    Certainty, Depth, Detected, Findings, Input, Notice, Place, ReadOptions, Reader, Result,
    Survey, names,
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
    let (stored, inputs) = (inputs.clone(), TextInput::all(inputs, options)?);
    learn_columns(&mut files, &inputs, survey)?;
    if files.first().is_some_and(|layout| layout.grammar.delimiter.bytes() == b";") {
        rules = rules.with_syntax(Syntax::CommaLikely);
    }

    let (mut seen, mut covered) = gather(&files, &inputs, &rules, survey)?;
    let doubts_quoting = seen.signs.values().any(|signs| signs.other_quoting.is_some());
    // Quoting comes first, since it decides how many fields a row has.
    for amend in [requote, widen] {
        let amended = amend(&files, &inputs, &seen, survey)?;
        if !amended.is_empty() {
            files.amend(amended);
            (seen, covered) = gather(&files, &inputs, &rules, survey)?;
        }
    }
    // A sample that reached the end is never contradicted, but its quoting was chosen on less.
    let is_whole_sample = survey.depth == Depth::Sample && covered.is_complete;
    if doubts_quoting && is_whole_sample && inputs.iter().all(|input| input.size().is_some()) {
        return open(stored, options, &Survey { depth: Depth::Full, ..survey.clone() });
    }
    let has_hidden = drop_empty_margins(&mut files, &mut seen);

    let coverage = match covered.is_complete {
        true => Coverage::Whole,
        false if inputs.iter().any(|input| input.size().is_none()) => Coverage::Pipe,
        false => Coverage::Sample,
    };
    let typings: Arc<[Typing]> = (files.names.iter().zip(&seen.evidence))
        .zip(declared(&files, survey)?)
        .map(|((name, evidence), declared)| {
            Typing::settle(name, evidence, declared.as_ref(), &rules, coverage)
        })
        .collect();

    let mut findings = describe(&files, &inputs, &typings, &seen);
    (findings.rows, findings.bytes) = (covered.total_rows(seen.rows), covered.total_bytes);
    if coverage != Coverage::Whole && (has_hidden || files.given.request.extra_prefix.is_some()) {
        findings.certainty = Certainty::ColumnsGuessed;
    }
    Ok(Box::new(DelimitedReader {
        schema: Arc::new(Schema::new(typings.iter().map(Typing::field).collect::<Vec<_>>())),
        inputs,
        files,
        typings,
        findings,
        coverage,
        keeps_raw: options.keeps_raw(),
        chunk_bytes: survey.chunk_bytes,
    }))
}

/// Each column's declared type.
fn declared(files: &Files, survey: &Survey) -> Result<Vec<Option<DataType>>> {
    let names: Vec<_> = files.names.iter().map(String::as_str).collect();
    match names.is_empty() {
        true => Ok(Vec::new()),
        false => files.rules.declared(&names, survey.target.as_deref()),
    }
}

/// Reads as many headers as the survey calls for.
fn learn_columns(files: &mut Files, inputs: &[TextInput], survey: &Survey) -> Result<()> {
    if survey.depth == Depth::Sample {
        files.learn(&inputs[..inputs.len().min(SAMPLED_FILES)], &survey.journal)?;
        // Otherwise a later file may have the first columns, or the one that `types` names.
        if files.first().is_some() && declared(files, survey).is_ok() {
            return Ok(());
        }
    }
    files.learn(inputs, &survey.journal)
}

/// What a pass over the rows has shown.
#[derive(Default, Serialize, Deserialize)]
struct Seen {
    /// For each of the table's columns.
    evidence: Vec<Evidence>,
    /// For each of them, whether some file names it or has a value in it.
    is_used: Vec<bool>,
    /// By the index of their file, where there are any.
    signs: BTreeMap<usize, Signs>,
    rows: u64,
}

impl Seen {
    /// Makes room for the table's columns.
    fn widen(&mut self, width: usize) {
        self.evidence.resize(width, Evidence::default());
        self.is_used.resize(width, false);
    }

    fn note(&mut self, column: usize, evidence: &Evidence, is_used: bool) {
        self.evidence[column].merge(evidence);
        self.is_used[column] |= is_used;
    }
}

fn gather(
    files: &Files,
    inputs: &[TextInput],
    rules: &Rules,
    survey: &Survey,
) -> Result<(Seen, text::Coverage)> {
    // A declared type goes by the first value that shows a spelling, so it needs them in order.
    let is_guessed = declared(files, survey).is_ok_and(|types| types.iter().all(Option::is_none));
    let spread = if is_guessed { Spread::Even } else { Spread::Start };
    let shapes: Arc<[_]> = files.shapes.clone().into();
    // Files without rows, and those whose headers are not known, are passed over whole.
    let mut passed_over = Layout::default();
    passed_over.grammar.quote = None;
    let shape = |index: usize| files.shapes.get(index)?.as_deref();
    let (rules, given, width) = (rules.clone(), Arc::clone(&files.given), files.names.len());
    let (mut seen, mut coverage) = text::examine(
        inputs,
        survey,
        spread,
        |index, stream, bytes| {
            let layout = shape(index).map_or(&passed_over, |shape| &shape.layout);
            pieces(stream, layout, &files.given, layout.width(), bytes)
        },
        move |index, piece| match shapes.get(index) {
            Some(Some(shape)) => decode::observe(piece, &shape.layout, &given, &rules),
            _ => Ok(decode::Observed::default()),
        },
        |all: &mut Seen, index, observed| {
            all.widen(width);
            let columns = shape(index).into_iter().flat_map(|shape| shape.columns.iter().flatten());
            for (&column, (found, has_value)) in columns.zip(&observed.columns) {
                all.note(column, found, *has_value);
            }
            if observed.signs != Signs::default() {
                all.signs.entry(index).or_default().merge(observed.signs);
            }
            all.rows += observed.rows;
            Ok(())
        },
        |all, _, later| {
            all.widen(width);
            for (column, (found, is_used)) in
                (0..width).zip(later.evidence.iter().zip(later.is_used))
            {
                all.note(column, found, is_used);
            }
            all.signs.extend(later.signs);
            all.rows += later.rows;
            Ok(())
        },
    )?;
    seen.widen(width);
    for shape in files.shapes.iter().flatten() {
        let named = shape.columns[shape.layout.named.clone()].iter().flatten();
        named.for_each(|&column| seen.is_used[column] = true);
    }
    coverage.is_complete &= files.shapes.len() == inputs.len();
    Ok((seen, coverage))
}

/// New layouts, by the index of their file.
type Amended = Result<HashMap<usize, Layout>>;

/// For the files that another way of quoting suits better.
fn requote(files: &Files, inputs: &[TextInput], seen: &Seen, survey: &Survey) -> Amended {
    let is_doubted = |signs: &Signs| signs.other_quoting.is_some();
    if !seen.signs.values().any(is_doubted) {
        return Ok(HashMap::new());
    }
    let layouts = survey.journal.each(0..inputs.len(), survey.depth == Depth::Full, |index| {
        let doubted = seen.signs.get(&index).filter(|signs| is_doubted(signs));
        let Some(shape) = doubted.and_then(|_| files.shapes.get(index)?.as_ref()) else {
            return Ok(None);
        };
        let input = &inputs[index];
        let Some(better) = quoting::better(input, &shape.layout, &files.given, survey)? else {
            return Ok(None);
        };
        // The header is read again, since it may be quoted too.
        let settled = files.given.settled_as(&better);
        let layout = match detect::layout(input, &settled, &files.rules, Some(&shape.layout)) {
            // Quoting that ruins a sound header is no better.
            Err(error) if error.place().line.is_some() => None,
            layout => layout?,
        };
        Ok(layout.map(|it| Box::new(Layout { doubts: detect::doubts(&it, &files.given), ..it })))
    })?;
    Ok(layouts.into_iter().enumerate().filter_map(|(index, it)| Some((index, *it?))).collect())
}

/// For the files whose extra fields are kept.
fn widen(files: &Files, inputs: &[TextInput], seen: &Seen, _: &Survey) -> Amended {
    let mut amended = HashMap::new();
    let request = &files.given.request;
    for (&index, signs) in &seen.signs {
        let (Some(shape), Some(prefix)) = (&files.shapes[index], &request.extra_prefix) else {
            continue;
        };
        let Some((width, line)) = signs.widest else { continue };
        let place = Place::file(Arc::clone(inputs[index].name())).line(line);
        request.check_width(width).map_err(|error| error.at(place))?;
        let mut layout = Layout::clone(&shape.layout);
        layout.names.extend((layout.width()..width).map(|at| format!("{prefix}{}", at + 1)));
        layout.names = distinct_names(layout.names);
        layout.named.end = width;
        amended.insert(index, layout);
    }
    Ok(amended)
}

/// Takes out the columns at either side that have no name, no value and no type in the options.
/// Says whether there were any.
fn drop_empty_margins(files: &mut Files, seen: &mut Seen) -> bool {
    for (name, _) in files.rules.named_types() {
        if let Some(column) = names::find(name, files.names.iter().map(String::as_str)) {
            seen.is_used[column] = true;
        }
    }
    files.retain(&seen.is_used);
    let mut flags = seen.is_used.iter();
    seen.evidence.retain(|_| flags.next() == Some(&true));
    seen.is_used.contains(&false)
}

fn describe(files: &Files, inputs: &[TextInput], typings: &[Typing], seen: &Seen) -> Findings {
    let place = |input: &TextInput| Place::file(Arc::clone(input.name()));
    let mut detected = inputs.first().map(TextInput::detected).unwrap_or_default();
    if let Some(layout) = files.first() {
        detected.extend(layout.detected(|option| files.given.has(option)));
    }
    if seen.signs.values().any(|signs| signs.has_empty_rows) {
        detected.push(Detected::new("skip_empty_rows", true, "some rows are only delimiters"));
    }
    detected.extend(typings.iter().map(Typing::detected));

    let mut notices: Vec<Notice> = Vec::new();
    for (shape, input) in files.shapes.iter().zip(inputs) {
        for notice in shape.iter().flat_map(|shape| shape.layout.notices(&place(input))) {
            match notices.iter_mut().find(|known| known.is_like(&notice)) {
                Some(known) => known.count += 1,
                None => notices.push(notice),
            }
        }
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
    Findings { certainty, detected, notices, ..Findings::default() }
}
