//! Records as a table: from a survey's shape to a schema and to chunks. XML ends here too.

use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};

use super::VALUE_COLUMN;
use super::decode::Decoder;
use super::options::Limits;
use super::plan::Node;
use super::settle::settle;
use super::shape::Shape;
use crate::document::{Finder, Part, Parts, has_pipe};
use crate::text::{self, TextInput, TextStream};
use crate::values::{Coverage, Rules, Syntax, ValueOptions};
use crate::{Certainty, Chunk, Chunks, Decoded, Findings, Place, ReadOptions, Result, Survey};

/// The options, checked.
#[derive(Debug)]
pub(crate) struct Settings {
    pub(crate) limits: Limits,
    /// The texts of scalars that mean NULL.
    pub(super) nulls: Vec<String>,
    /// Whether a blank string makes a guessed column text. If not, it is NULL there.
    pub(super) blank_is_text: bool,
    pub(super) has_declared_types: bool,
    pub(super) keeps_raw: bool,
    pub(crate) guessing: RulesByKind,
    pub(crate) declaring: RulesByKind,
}

#[derive(Debug)]
pub(crate) struct RulesByKind {
    pub(super) numbers: Rules,
    pub(crate) strings: Rules,
}

impl Settings {
    /// For a format whose `strings` are [`Syntax::Strings`], or else the only scalars that it has.
    pub(crate) fn new(options: &ReadOptions, survey: &Survey, strings: Syntax) -> Result<Self> {
        let (values, has_null) = (&options.values, strings == Syntax::Strings);
        // For a guessed type, `NA` is a string like any other where there is a `null`.
        let nulls = if has_null { Some(Vec::new()) } else { values.nulls.clone() };
        Ok(Self {
            limits: options.json.limits()?,
            nulls: values.nulls.clone().unwrap_or_default(),
            blank_is_text: has_null,
            has_declared_types: values.types.is_some() || survey.target.is_some(),
            keeps_raw: options.keeps_raw(),
            guessing: RulesByKind::new(&ValueOptions { nulls, ..values.clone() }, strings)?,
            declaring: RulesByKind::new(values, strings)?,
        })
    }
}

impl RulesByKind {
    fn new(options: &ValueOptions, strings: Syntax) -> Result<Self> {
        let rules = Rules::new(options)?;
        let [numbers, strings] = [Syntax::Numbers, strings].map(|it| rules.with_syntax(it));
        Ok(Self { numbers, strings })
    }
}

/// What a survey saw.
pub(crate) struct Surveyed {
    pub(crate) records: Shape,
    /// The keys under which records stand.
    pub(crate) keys: Shape,
    pub(crate) coverage: text::Coverage,
    /// What was found before the records were surveyed.
    pub(crate) findings: Findings,
}

/// The plan for some inputs.
#[derive(Debug)]
pub(crate) struct Table {
    pub(super) settings: Arc<Settings>,
    /// The first column, if records stand under keys.
    pub(super) key: Option<Node>,
    pub(super) root: Node,
    pub(crate) schema: SchemaRef,
    pub(crate) findings: Findings,
    /// Whether the plan rests on something that a sample cannot show.
    pub(crate) needs_all_rows: bool,
    /// The usual size of a piece.
    pub(super) piece_bytes: usize,
    /// About how many bytes of arrays each byte of a piece makes.
    expansion: f64,
}

impl Table {
    pub(crate) fn new(
        inputs: &[TextInput],
        settings: &Arc<Settings>,
        survey: &Survey,
        surveyed: Surveyed,
    ) -> Self {
        /// Absent keys take room in arrays and none in text, so sparse records get shorter pieces.
        const MOST_EXPANSION: f64 = 4.0;

        let Surveyed { records, keys, coverage: seen, findings: earlier } = surveyed;
        let (coverage, certainty) = match (seen.is_complete, has_pipe(inputs)) {
            (true, _) => (Coverage::Whole, Certainty::Exact),
            (false, true) => (Coverage::Pipe, Certainty::ColumnsGuessed),
            (false, false) => (Coverage::Sample, Certainty::ColumnsGuessed),
        };
        let (count, bytes) = (records.count, seen.total_bytes);
        let file = match inputs {
            [only] => Place::file(Arc::clone(only.name())),
            _ => Place::default(),
        };
        let target = survey.target.as_ref().map(|target| target.fields());
        let settled = settle(records, &keys, settings, target, coverage, file);
        let mut findings = Findings { certainty, rows: seen.total_rows(count), bytes, ..earlier };
        findings.detected.splice(..0, inputs.iter().take(1).flat_map(TextInput::detected));
        findings.detected.extend(settled.detected);
        findings.notices.extend(settled.notices);

        let (key, root) = (settled.key, settled.root);
        let mut fields: Vec<_> = key.iter().map(|key| Arc::new(key.field(&key.path))).collect();
        match root.columns() {
            Some(keys) => fields.extend(keys.fields().iter().cloned()),
            None => fields.push(Arc::new(root.field(VALUE_COLUMN))),
        }
        let expansion = root.expansion().max(1.0);
        let shrinkage = (expansion / MOST_EXPANSION).max(1.0);
        Self {
            settings: Arc::clone(settings),
            key,
            root,
            schema: Arc::new(Schema::new(fields)),
            findings,
            needs_all_rows: !seen.is_complete && (settled.needs_all_rows || count == 0),
            piece_bytes: (survey.chunk_bytes as f64 / shrinkage) as usize,
            expansion,
        }
    }

    /// Whether the survey saw every record.
    pub(crate) fn is_surveyed(&self) -> bool {
        self.findings.certainty == Certainty::Exact
    }

    /// The chunks of one input. `decode` spells a part's records as JSON for the decoder.
    pub(crate) fn chunks<F: Finder + 'static>(
        self: &Arc<Self>,
        stream: TextStream,
        finder: F,
        columns: &[usize],
        decode: impl Fn(&Decoder, &Part<F::Record>) -> Result<Decoded> + Send + Sync + 'static,
    ) -> Chunks {
        let decoder = Decoder { table: Arc::clone(self), columns: columns.to_vec() };
        let decode = Arc::new(move |part: Part<F::Record>| {
            let mut decoded = decode(&decoder, &part)?;
            decoded.notices.extend(part.notices);
            Ok(decoded)
        });
        let expansion = self.expansion;
        Box::new(Parts::new(stream, finder, self.piece_bytes).map(move |part| {
            let (part, decode) = (part?, Arc::clone(&decode));
            let bytes = part.piece.text.len() as f64 * expansion;
            Ok(Chunk::new(bytes as usize, move || decode(part)))
        }))
    }
}
