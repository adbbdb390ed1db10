//! JSON Lines and JSON documents.
//!
//! [`framing`] and [`records`] find the records. A [`survey`] of them gives a [`shape`], which
//! [`settle`] turns into a [`plan`], and by that plan [`column`] parses each record straight into
//! Arrow buffers, with no tree of values in between.
//!
//! The parser is our own because arrow-json goes through a tape, takes a fraction for an integer
//! and fails a whole batch for one row, and the serde-style parsers neither keep a number's
//! spelling nor let the expected key be matched unparsed.

mod column;
mod cursor;
mod decode;
mod faults;
mod framing;
mod options;
mod plan;
mod records;
mod scalars;
mod scan;
mod settle;
mod shape;
mod string;
mod survey;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};

use self::decode::Decoder;
use self::framing::Framings;
pub use self::options::JsonOptions;
use self::options::Limits;
use self::plan::Node;
use self::settle::Settled;
use crate::text::{Cutter, TextInput};
use crate::values::{Coverage, Rules, Syntax, ValueOptions};
use crate::{
    Certainty, Chunk, Chunks, Depth, Error, Findings, Input, Place, ReadOptions, Reader, Result,
    Survey,
};

/// The one column of records that are not objects, or that are maps.
const VALUE_COLUMN: &str = "value";

/// Surveys `inputs` as JSON.
pub(crate) fn open(
    inputs: Vec<Arc<dyn Input>>,
    options: &ReadOptions,
    survey: &Survey,
) -> Result<Box<dyn Reader>> {
    let inputs = TextInput::all(inputs, options)?;
    let settings = Arc::new(Settings::new(inputs.len(), options, survey)?);
    let (mut settled, mut findings) = examine(&inputs, &settings, survey)?;
    let can_see_more = findings.certainty != Certainty::Exact && !has_pipe(&inputs);
    if settled.needs_all_rows && can_see_more {
        let full = Survey { depth: Depth::Full, ..survey.clone() };
        (settled, findings) = examine(&inputs, &settings, &full)?;
    }
    findings.detected = inputs.iter().take(1).flat_map(TextInput::detected).collect();
    findings.detected.extend(settled.detected);
    findings.notices = settled.notices;
    let root = Arc::new(settled.root);
    let schema = Arc::new(match root.columns() {
        Some(keys) => Schema::new(keys.fields()),
        None => Schema::new(vec![root.field(VALUE_COLUMN)]),
    });
    let chunk_bytes = survey.chunk_bytes;
    Ok(Box::new(JsonReader { inputs, settings, root, schema, findings, chunk_bytes }))
}

fn has_pipe(inputs: &[TextInput]) -> bool {
    inputs.iter().any(|input| input.size().is_none())
}

fn examine(
    inputs: &[TextInput],
    settings: &Arc<Settings>,
    survey: &Survey,
) -> Result<(Settled, Findings)> {
    let (shape, seen) = survey::survey(inputs, settings, survey)?;
    let (coverage, certainty) = match (seen.is_complete, has_pipe(inputs)) {
        (true, _) => (Coverage::Whole, Certainty::Exact),
        (false, true) => (Coverage::Pipe, Certainty::ColumnsGuessed),
        (false, false) => (Coverage::Sample, Certainty::ColumnsGuessed),
    };
    let (rows, bytes) = (seen.total_rows(shape.count), seen.total_bytes);
    let file = match inputs {
        [only] => Place::file(Arc::clone(only.name())),
        _ => Place::default(),
    };
    let target = survey.target.as_ref().map(|target| target.fields());
    let settled = settle::settle(shape, settings, target, coverage, file);
    Ok((settled, Findings { certainty, rows, bytes, ..Findings::default() }))
}

/// The options, checked, and what the survey and the decoders share besides.
#[derive(Debug)]
struct Settings {
    framings: Framings,
    limits: Limits,
    /// The texts of scalars that mean NULL.
    nulls: Vec<String>,
    has_declared_types: bool,
    /// For a guessed type, `NA` is a string like any other: JSON has a `null` of its own.
    guessing: RulesByKind,
    declaring: RulesByKind,
}

#[derive(Debug)]
struct RulesByKind {
    numbers: Rules,
    strings: Rules,
}

impl Settings {
    fn new(inputs: usize, options: &ReadOptions, survey: &Survey) -> Result<Self> {
        let values = &options.values;
        let nulls = values.nulls.clone().unwrap_or_default();
        Ok(Self {
            framings: Framings::new(inputs, options.format),
            limits: options.json.limits()?,
            has_declared_types: values.types.is_some() || survey.target.is_some(),
            guessing: RulesByKind::new(&ValueOptions {
                nulls: Some(Vec::new()),
                ..values.clone()
            })?,
            declaring: RulesByKind::new(values)?,
            nulls,
        })
    }
}

impl RulesByKind {
    fn new(options: &ValueOptions) -> Result<Self> {
        let rules = Rules::new(options)?;
        let [numbers, strings] = [Syntax::Numbers, Syntax::Strings].map(|it| rules.with_syntax(it));
        Ok(Self { numbers, strings })
    }
}

struct JsonReader {
    inputs: Vec<TextInput>,
    settings: Arc<Settings>,
    root: Arc<Node>,
    schema: SchemaRef,
    findings: Findings,
    chunk_bytes: usize,
}

impl Reader for JsonReader {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn findings(&self) -> &Findings {
        &self.findings
    }

    fn read(&self, index: usize, columns: &[usize]) -> Result<Chunks> {
        /// Absent keys take room in arrays and none in text, so sparse records get shorter pieces.
        const MOST_EXPANSION: f64 = 4.0;

        let input =
            self.inputs.get(index).ok_or_else(|| Error::failed("there is no such input"))?;
        let framing = self.settings.framings.find(index, input)?;
        let expansion = self.root.expansion().max(1.0);
        let piece_bytes =
            (self.chunk_bytes as f64 / (expansion / MOST_EXPANSION).max(1.0)) as usize;
        let decoder = Arc::new(Decoder {
            settings: Arc::clone(&self.settings),
            root: Arc::clone(&self.root),
            framing,
            is_surveyed: self.findings.certainty == Certainty::Exact,
            schema: self.schema(),
            columns: columns.to_vec(),
            piece_bytes,
        });
        let pieces = Cutter::new(input.open()?, framing.boundary(), piece_bytes);
        Ok(Box::new(pieces.map(move |piece| {
            let (piece, decoder) = (piece?, Arc::clone(&decoder));
            let bytes = piece.text.len() as f64 * expansion;
            Ok(Chunk::new(bytes as usize, move || decoder.decode(&piece)))
        })))
    }
}
