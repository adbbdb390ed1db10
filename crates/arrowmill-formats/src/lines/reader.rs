//! Surveying and decoding files whose records are found without looking inside them.

use std::sync::{Arc, OnceLock};

use arrow::array::{BooleanArray, RecordBatch, RecordBatchOptions, StringArray};
use arrow::compute::filter_record_batch;
use arrow::datatypes::{DataType, Schema, SchemaRef};

use super::split::{Record, Split};
use crate::read::input_at;
use crate::text::{self, Cut, Cutter, Piece, Spread, TextInput, readable, undecodable};
use crate::values::{Coverage, Evidence, Fault, Rules, Typing};
use crate::{
    BadRow, Certainty, Chunk, Chunks, Decoded, Detected, Error, Findings, Input, Lines, Notice,
    Place, ReadOptions, Reader, Result, Survey,
};

/// Arrow's text offsets have 31 bits.
const LONGEST_PIECE: usize = 1 << 30;

/// How a format makes rows of records.
pub(crate) trait RowFormat: Send + Sync + 'static {
    /// The names of the columns. There is at least one.
    fn names(&self) -> &[String];

    /// The type of a column that nothing declares, unless its values are to show it.
    fn usual_type(&self) -> Option<DataType>;

    /// Looks at the start of a file, for how to read the rest.
    fn plan(&self, input: &TextInput) -> Result<Plan>;

    /// Whether `record` is no row at all.
    fn passes_over(&self, record: &[u8]) -> bool;

    /// Adds a cell for each column to `cells`, and tells `warn` what the user should know of the
    /// row. An error makes it a bad row.
    fn cells<'a>(
        &self,
        record: &'a str,
        split: &Split,
        cells: &mut Vec<Option<&'a str>>,
        warn: &mut impl FnMut(&'static str),
    ) -> Result<()>;
}

/// How to read one file.
#[derive(Clone)]
pub(crate) struct Plan {
    pub split: Split,
    /// What comes before its rows.
    pub preamble: Cut,
    pub detected: Vec<Detected>,
}

/// Surveys `inputs`, which become one table.
pub(crate) fn open<F: RowFormat>(
    format: F,
    inputs: Vec<Arc<dyn Input>>,
    options: &ReadOptions,
    survey: &Survey,
) -> Result<Box<dyn Reader>> {
    let (format, rules) = (Arc::new(format), Rules::new(&options.values)?);
    let inputs = TextInput::all(inputs, options)?;
    let names: Vec<_> = format.names().iter().map(String::as_str).collect();
    let declared = rules.declared(&names, survey.target.as_deref())?;
    // A declared type goes by the first value that shows a spelling, so it needs them in order.
    let spread = if declared.iter().any(Option::is_some) { Spread::Start } else { Spread::Even };

    let plans: Arc<[OnceLock<Plan>]> = inputs.iter().map(|_| OnceLock::new()).collect();
    let merge = |(evidence, rows): &mut (Vec<Evidence>, u64), _, (found, count): (Vec<_>, u64)| {
        evidence.resize(names.len(), Evidence::default());
        evidence.iter_mut().zip(&found).for_each(|(all, found)| all.merge(found));
        *rows += count;
        Ok(())
    };
    let (known, looker, looking_rules) = (Arc::clone(&plans), Arc::clone(&format), rules.clone());
    let ((mut evidence, rows), seen) = text::examine(
        &inputs,
        survey,
        spread,
        |index, stream, bytes| {
            let plan = format.plan(&inputs[index])?;
            plans[index].get_or_init(|| plan.clone());
            Cutter::new(stream, plan.split, bytes).skipping(plan.preamble)
        },
        move |index, piece| {
            let plan = known[index].get().ok_or_else(|| Error::failed("a file has no plan"))?;
            Ok(Grid::of(&piece, &plan.split, looker.as_ref())?.observe(&looking_rules))
        },
        merge,
        merge,
    )?;
    evidence.resize(names.len(), Evidence::default());

    let coverage = match seen.is_complete {
        true => Coverage::Whole,
        false if inputs.iter().any(|input| input.size().is_none()) => Coverage::Pipe,
        false => Coverage::Sample,
    };
    let typings: Arc<[Typing]> = (names.iter().zip(&evidence).zip(declared))
        .map(|((name, evidence), declared)| {
            let declared = declared.or_else(|| format.usual_type());
            Typing::settle(name, evidence, declared.as_ref(), &rules, coverage)
        })
        .collect();
    let detected = plans.first().and_then(OnceLock::get).map(|plan| plan.detected.clone());
    let mut findings = describe(&inputs, detected.unwrap_or_default(), &typings);
    (findings.rows, findings.bytes) = (seen.total_rows(rows), seen.total_bytes);
    let schema = Arc::new(Schema::new(typings.iter().map(Typing::field).collect::<Vec<_>>()));
    let (chunk_bytes, keeps_raw) = (survey.chunk_bytes, options.keeps_raw());
    Ok(Box::new(RowReader {
        format,
        inputs,
        plans,
        schema,
        typings,
        findings,
        chunk_bytes,
        keeps_raw,
    }))
}

fn describe(inputs: &[TextInput], of_plan: Vec<Detected>, typings: &[Typing]) -> Findings {
    let of_text = inputs.iter().take(1).flat_map(TextInput::detected);
    let place = match inputs {
        [only] => Place::file(Arc::clone(only.name())),
        _ => Place::default(),
    };
    let is_guessed = typings.iter().any(Typing::is_provisional);
    Findings {
        certainty: if is_guessed { Certainty::TypesGuessed } else { Certainty::Exact },
        detected: of_text.chain(of_plan).chain(typings.iter().map(Typing::detected)).collect(),
        notices: typings.iter().filter_map(|typing| typing.notice(place.clone())).collect(),
        ..Findings::default()
    }
}

struct RowReader<F> {
    format: Arc<F>,
    inputs: Vec<TextInput>,
    /// Those of the files that the survey has seen.
    plans: Arc<[OnceLock<Plan>]>,
    schema: SchemaRef,
    typings: Arc<[Typing]>,
    findings: Findings,
    chunk_bytes: usize,
    keeps_raw: bool,
}

impl<F: RowFormat> Reader for RowReader<F> {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn findings(&self) -> &Findings {
        &self.findings
    }

    fn read(&self, index: usize, columns: &[usize]) -> Result<Chunks> {
        let input = input_at(&self.inputs, index)?;
        let Plan { split, preamble, .. } = match self.plans[index].get() {
            Some(plan) => plan.clone(),
            None => self.format.plan(input)?,
        };
        let pieces = Cutter::new(input.open()?, split.clone(), self.chunk_bytes);
        let decoder = Arc::new(Decoder {
            format: Arc::clone(&self.format),
            split,
            schema: Arc::new(self.schema.project(columns)?),
            typings: Arc::clone(&self.typings),
            columns: columns.to_vec(),
            keeps_raw: self.keeps_raw,
        });
        Ok(Box::new(pieces.skipping(preamble)?.map(move |piece| {
            let (piece, decoder) = (piece?, Arc::clone(&decoder));
            Ok(Chunk::new(3 * piece.text.len(), move || decoder.decode(&piece)))
        })))
    }
}

/// The cells of a piece's good rows, and what there is to say about the others.
struct Grid<'a> {
    width: usize,
    cells: Vec<Option<&'a str>>,
    /// Each row's text and line.
    rows: Vec<(&'a str, u64)>,
    bad_rows: Vec<BadRow>,
    notices: Vec<Notice>,
}

impl<'a> Grid<'a> {
    fn of(piece: &'a Piece, split: &Split, format: &impl RowFormat) -> Result<Self> {
        let place = |line| Place::file(Arc::clone(&piece.file)).line(line);
        if piece.text.len() > LONGEST_PIECE {
            return Err(Error::failed(
                "the row is longer than 1GiB, which is more than can be read",
            )
            .at(place(piece.first_line)));
        }
        let (records, width) = (split.records(piece)?, format.names().len());
        let mut cells = Vec::with_capacity(records.len() * width);
        let mut rows = Vec::with_capacity(records.len());
        let (mut bad_rows, mut notices) = (Vec::new(), Vec::<Notice>::new());
        let whole = simdutf8::basic::from_utf8(&piece.text).ok();
        for Record { text, start, line, .. } in records {
            if format.passes_over(text) {
                continue;
            }
            let mut warn = |message: &'static str| match notices
                .iter_mut()
                .find(|notice| notice.message == message)
            {
                Some(notice) => notice.count += 1,
                None => notices.push(Notice::new(message, place(line)).counting(1, "row")),
            };
            let row = (whole.and_then(|whole| whole.get(start..start + text.len())))
                .or_else(|| str::from_utf8(text).ok())
                .ok_or_else(|| undecodable(text))
                .and_then(|row| format.cells(row, split, &mut cells, &mut warn).map(|()| row));
            match row {
                Ok(row) => rows.push((row, line)),
                Err(error) => {
                    cells.truncate(rows.len() * width);
                    bad_rows.push(BadRow::new(error.at(place(line)), Some(readable(text))));
                }
            }
        }
        Ok(Self { width, cells, rows, bad_rows, notices })
    }

    fn column(&self, column: usize) -> impl ExactSizeIterator<Item = Option<&'a str>> + Clone {
        self.cells.chunks_exact(self.width).map(move |row| row[column])
    }

    /// What each column shows, and how many records gave that.
    fn observe(&self, rules: &Rules) -> (Vec<Evidence>, u64) {
        let mut columns = vec![Evidence::default(); self.width];
        for (column, evidence) in columns.iter_mut().enumerate() {
            evidence.observe(self.column(column), rules);
        }
        (columns, (self.rows.len() + self.bad_rows.len()) as u64)
    }
}

struct Decoder<F> {
    format: Arc<F>,
    split: Split,
    schema: SchemaRef,
    typings: Arc<[Typing]>,
    columns: Vec<usize>,
    keeps_raw: bool,
}

impl<F: RowFormat> Decoder<F> {
    fn decode(&self, piece: &Piece) -> Result<Decoded> {
        let grid = Grid::of(piece, &self.split, self.format.as_ref())?;
        let locate = |fault: Fault| {
            let line = grid.rows.get(fault.row).map_or(piece.first_line, |(_, line)| *line);
            fault.error.at(Place::file(Arc::clone(&piece.file)).line(line))
        };
        let (mut arrays, mut bad_rows, mut withdrawals) = (Vec::new(), Vec::new(), Vec::new());
        let mut is_good = vec![true; grid.rows.len()];
        for &column in &self.columns {
            let converted = self.typings[column].convert(grid.column(column)).map_err(locate)?;
            withdrawals.extend(self.typings[column].withdrawal(grid.column(column)));
            arrays.push(converted.array);
            for misfit in converted.misfits {
                if std::mem::take(&mut is_good[misfit.row]) {
                    let raw = grid.rows[misfit.row].0.to_owned();
                    bad_rows.push(BadRow::new(locate(misfit), Some(raw)));
                }
            }
        }
        let options = RecordBatchOptions::new().with_row_count(Some(grid.rows.len()));
        let batch = RecordBatch::try_new_with_options(Arc::clone(&self.schema), arrays, &options)?;
        let mut decoded = Decoded::new(match bad_rows.is_empty() {
            true => batch,
            false => filter_record_batch(&batch, &BooleanArray::from(is_good.clone()))?,
        });
        let good = || grid.rows.iter().zip(&is_good).filter(|(_, is_good)| **is_good);
        decoded.lines = Lines::Each(good().map(|((_, line), _)| *line).collect());
        if self.keeps_raw {
            decoded.raw = Some(good().map(|((raw, _), _)| Some(*raw)).collect::<StringArray>());
        }
        decoded.file = Some(Arc::clone(&piece.file));
        bad_rows.extend(grid.bad_rows);
        bad_rows.sort_by_key(|bad_row| bad_row.place().line);
        (decoded.bad_rows, decoded.notices) = (bad_rows, grid.notices);
        decoded.notices.extend(withdrawals);
        Ok(decoded)
    }
}
