//! Some files of one format, read as one table.

mod choice;
mod consensus;
mod content;
mod continuation;
mod habits;
mod scope;

use std::sync::Arc;

use arrow::datatypes::SchemaRef;

use self::choice::{Choice, confirm};
pub use self::continuation::Continuation;
pub(crate) use self::continuation::Seam;
pub(crate) use self::scope::check as check_scope;
use crate::header::Request;
use crate::text::{TextLog, unzip};
use crate::{
    Chunks, Error, Findings, Format, Input, Journal, Place, Portion, ReadOptions, Reader, Result,
    Survey,
};

/// Files whose format has been detected and whose rows have been surveyed.
pub struct Dataset {
    inputs: Vec<Arc<dyn Input>>,
    options: ReadOptions,
    format: Format,
    reader: Box<dyn Reader>,
    findings: Findings,
    log: TextLog,
}

impl Dataset {
    /// Takes the format from the options, else the names, else the content, and surveys `inputs`.
    pub fn open(
        inputs: Vec<Arc<dyn Input>>,
        options: &ReadOptions,
        survey: &Survey,
    ) -> Result<Self> {
        let (stored, given) = (inputs.clone(), options);
        let (log, mut options) = (TextLog::default(), options.clone());
        options.text.log = Some(log.clone());
        let options = &options;
        survey.journal.begin(&inputs, &log);
        let inputs = unzip(inputs, options, &survey.journal)?;
        let first = inputs.first().ok_or_else(|| Error::failed("there are no files to read"))?;
        let Choice { format, detected, notices } = Choice::make(&inputs, options, &survey.journal)?;
        confirm(first, format, options)?;
        scope::check(format, options)?;
        let reader = open_as(format, inputs.clone(), options, survey).map_err(|error| {
            // A file of another format is the better explanation, if that is what was met.
            let culprit = inputs.iter().find(|it| Some(it.name()) == error.place().file.as_ref());
            let stored = culprit.filter(|input| input.size().is_some());
            stored.and_then(|input| confirm(input, format, options).err()).unwrap_or(error)
        })?;
        // Also where no one header is too wide: records' keys, and several files' columns, add up.
        let width = Request::new(&options.delimited)?.check_width(reader.schema().fields().len());
        width.map_err(|error| error.at(Place::file(Arc::clone(first.name()))))?;
        survey.journal.end(&inputs, &log)?;
        let mut findings = reader.findings().clone();
        findings.detected.splice(..0, detected);
        findings.notices.extend(notices.into_iter().chain(log.take_notices()));
        if survey.explains && inputs.len() > 1 {
            consensus::keep_shared(&mut findings, &stored, given);
        }
        Ok(Self { inputs, options: options.clone(), format, reader, findings, log })
    }

    /// The format of the files.
    pub fn format(&self) -> Format {
        self.format
    }
}

impl Reader for Dataset {
    fn schema(&self) -> SchemaRef {
        self.reader.schema()
    }

    fn findings(&self) -> &Findings {
        &self.findings
    }

    fn read(&self, index: usize, columns: &[usize]) -> Result<Chunks> {
        self.read_portion(index, Portion::WHOLE, columns)
    }

    fn read_portion(&self, index: usize, portion: Portion, columns: &[usize]) -> Result<Chunks> {
        // Only the first file was confirmed on opening, so that opening many files reads few.
        if let Some(input) = self.inputs.get(index).filter(|_| index > 0) {
            confirm(input, self.format, &self.options)?;
        }
        let chunks = self.reader.read_portion(index, portion, columns)?;
        Ok(match self.inputs.get(index) {
            Some(input) => self.log.report_in(chunks, input.as_ref()),
            None => chunks,
        })
    }
}

/// The format that [`Dataset::open`] would take `input` for.
pub(crate) fn choose_format(input: &Arc<dyn Input>, options: &ReadOptions) -> Result<Format> {
    Choice::make(std::slice::from_ref(input), options, &Journal::default())
        .map(|choice| choice.format)
}

fn open_as(
    format: Format,
    inputs: Vec<Arc<dyn Input>>,
    options: &ReadOptions,
    survey: &Survey,
) -> Result<Box<dyn Reader>> {
    match format {
        Format::Csv => crate::delimited::open(inputs, options, survey),
        Format::Fixed => crate::fixed::open(inputs, options, survey),
        Format::Lines => crate::lines::open(inputs, options, survey),
        Format::Xlsx => crate::excel::open(inputs, options, survey),
        Format::Parquet => crate::parquet::open(inputs, options, survey),
        Format::Arrow => crate::ipc::open(inputs, options, survey),
        Format::Json | Format::Jsonl => crate::json::open(inputs, options, survey),
        Format::Xml => crate::xml::open(inputs, options, survey),
        _ => Err(Error::invalid(format!("the format {format} cannot be read")).under("format")),
    }
}
