//! Writes the files of an upsert: copies without the matched rows, and the input's last rows.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch, StringArray};
use arrow::buffer::BooleanBuffer;
use arrow::compute::FilterBuilder;
use arrow::datatypes::SchemaRef;
use arrowmill_formats::Result;

use super::Intake;
use super::stored::Stored;
use crate::delta::lanes;
use crate::delta::log::LiveFile;
use crate::delta::writer::DataFiles;
use crate::keys::{Changes, Matched, Matches};
use crate::parts::{Layout, PartWriter};

/// How the new files are made.
pub(super) struct Output {
    pub(super) layout: Layout,
    pub(super) files: DataFiles,
    pub(super) has_feed: bool,
}

/// What one thread has written.
#[derive(Default)]
pub(super) struct Written {
    pub(super) added: Vec<LiveFile>,
    pub(super) feed: Vec<LiveFile>,
    pub(super) copied: u64,
    pub(super) inserted: u64,
    pub(super) updated: u64,
}

enum Task<'a> {
    Input,
    File(&'a Stored<'a>, usize),
}

/// Writes the winners of `changes`, and what remains of the files that are `removed`.
pub(super) fn write(
    intake: &Intake,
    changes: &Changes,
    matches: &Matches,
    removed: Option<(&Stored, &[usize])>,
    output: &Output,
) -> Result<Vec<Written>> {
    let mut tasks = vec![Task::Input];
    if let Some((stored, files)) = removed {
        tasks.extend(files.iter().map(|&file| Task::File(stored, file)));
    }
    let count = lanes::count(tasks.len(), &intake.context);
    lanes::run(&tasks, count, |tasks| {
        let mut lane = Lane::new(intake, matches, output, count)?;
        for task in tasks {
            match task {
                Task::Input => lane.put_in(changes)?,
                Task::File(stored, file) => lane.copy(stored, *file)?,
            }
            // Files that are not joined keep their narrow ranges, by which later upserts skip them.
            lane.rows.close_files()?;
        }
        lane.finish()
    })
}

struct Lane<'a> {
    intake: &'a Intake,
    matches: &'a Matches,
    rows: PartWriter<DataFiles>,
    feed: Option<(PartWriter<DataFiles>, SchemaRef)>,
    written: Written,
}

impl<'a> Lane<'a> {
    fn new(
        intake: &'a Intake,
        matches: &'a Matches,
        output: &Output,
        lanes: usize,
    ) -> Result<Self> {
        let writers = lanes * (1 + usize::from(output.has_feed));
        let layout = Layout { memory: output.layout.memory / writers, ..output.layout.clone() };
        let feed = output.has_feed.then(|| -> Result<_> {
            let (layout, files) = output.files.for_feed(&layout);
            let schema = Arc::clone(&layout.schema);
            Ok((PartWriter::new(layout, files)?, schema))
        });
        let (feed, rows) = (feed.transpose()?, PartWriter::new(layout, output.files.sibling())?);
        Ok(Self { intake, matches, rows, feed, written: Written::default() })
    }

    fn put_in(&mut self, changes: &Changes) -> Result<()> {
        for batch in changes.rows() {
            let (first, batch) = batch?;
            let (columns, len) = (&batch.columns()[..self.intake.width()], batch.num_rows());
            let stays = !&changes.deletes().window(first, len);
            let stays = &stays & &self.matches.winners.window(first, len);
            let updates = &stays & &self.matches.found.window(first, len);
            let inserts = &stays ^ &updates;
            self.written.updated += updates.count_set_bits() as u64;
            self.written.inserted += inserts.count_set_bits() as u64;
            self.keep(columns, &stays)?;
            self.tell(columns, &updates, "update_postimage")?;
            self.tell(columns, &inserts, "insert")?;
        }
        Ok(())
    }

    fn copy(&mut self, stored: &Stored, file: usize) -> Result<()> {
        let (none, matches) = (Matched::default(), self.matches);
        let matched = matches.files.get(&file).unwrap_or(&none);
        let keeps_others = !self.intake.deletes.delete_missing;
        let is_emptied = !keeps_others || stored.files[file].rows() == Some(matched.rows.count());
        if is_emptied && self.feed.is_none() {
            return Ok(());
        }
        let all: Vec<_> = (0..self.intake.width()).collect();
        stored.read(file, &all, |first, batch| {
            let len = batch.num_rows();
            let goes = match keeps_others {
                true => matched.rows.window(first, len),
                false => BooleanBuffer::new_set(len),
            };
            self.written.copied += (len - goes.count_set_bits()) as u64;
            self.keep(batch.columns(), &!&goes)?;
            if self.feed.is_some() {
                let updated = matched.updated.window(first, len);
                self.tell(batch.columns(), &updated, "update_preimage")?;
                self.tell(batch.columns(), &(&goes ^ &updated), "delete")?;
            }
            Ok(())
        })
    }

    fn keep(&mut self, columns: &[ArrayRef], rows: &BooleanBuffer) -> Result<()> {
        let schema = Arc::clone(&self.intake.plan.schema);
        self.rows.write(&RecordBatch::try_new(schema, chosen(columns, rows)?)?)
    }

    /// Lists rows in the change data feed, if the table has one.
    fn tell(&mut self, columns: &[ArrayRef], rows: &BooleanBuffer, kind: &str) -> Result<()> {
        let Some((feed, schema)) = &mut self.feed else { return Ok(()) };
        let mut columns = chosen(columns, rows)?;
        columns.push(Arc::new(StringArray::new_repeated(kind, rows.count_set_bits())));
        feed.write(&RecordBatch::try_new(Arc::clone(schema), columns)?)
    }

    fn finish(mut self) -> Result<Written> {
        self.written.added = self.rows.finish()?.closed;
        if let Some((feed, _)) = self.feed {
            self.written.feed = feed.finish()?.closed;
        }
        Ok(self.written)
    }
}

/// The rows whose bit is set.
pub(super) fn chosen(columns: &[ArrayRef], rows: &BooleanBuffer) -> Result<Vec<ArrayRef>> {
    let filter = FilterBuilder::new(&BooleanArray::new(rows.clone(), None)).optimize().build();
    columns.iter().map(|column| Ok(filter.filter(column)?)).collect()
}
