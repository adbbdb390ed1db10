//! The client's files as an executor's table.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use arrowmill_core::{Profile, Scan, SourceContext, Table, Token};
use arrowmill_formats::{
    Chunk, Chunks, FileSet, Input, Member, ReadOptions, Reader, Result, Survey, SurveyRecord,
};
use async_trait::async_trait;
use futures::stream::{self, BoxStream, StreamExt};

use crate::files::read::{Listed, Supply, chunk_stream};
use crate::files::split::Entry;

/// What all the tasks of an executor read from. It belongs to none of them.
pub(super) struct Shared {
    dataset: Arc<FileSet>,
    files: Vec<(Entry, Arc<dyn Input>)>,
}

/// The same for one task.
pub(in crate::files) struct Reopened {
    shared: Arc<Shared>,
    context: SourceContext,
}

impl Shared {
    pub(super) fn replay(
        listed: Vec<Listed>,
        record: SurveyRecord,
        options: &ReadOptions,
        survey: &Survey,
    ) -> Result<Self> {
        let part = |(index, file): (usize, Listed)| {
            let known = (Entry::new(index, &file), Arc::clone(&file.input));
            (known, Member { input: file.input, depth: file.depth })
        };
        let (files, members) = listed.into_iter().enumerate().map(part).unzip();
        Ok(Self { dataset: Arc::new(record.replay(members, options, survey)?), files })
    }
}

impl Reopened {
    pub(super) fn new(shared: Arc<Shared>, context: &SourceContext) -> Self {
        Self { shared, context: context.clone() }
    }

    /// The bytes of the file that a split names.
    pub(in crate::files) fn input(&self, wanted: &Entry) -> Result<&Arc<dyn Input>> {
        let file = self.shared.files.get(wanted.index).filter(|(entry, _)| entry.is_of(wanted));
        file.map(|(_, input)| input).ok_or_else(|| wanted.outdated())
    }

    /// Other tasks read through the same inputs, so a file's bytes count when it ends.
    fn chunks(&self, wanted: &Entry, columns: &Arc<[usize]>) -> Result<Chunks> {
        let bytes = wanted.portion().of(self.input(wanted)?.size().unwrap_or(0));
        let context = self.context.clone();
        let end = move || context.count_bytes(bytes.end - bytes.start);
        Ok(wanted.chunks(&self.shared.dataset, columns, &self.context, || {}, end))
    }
}

#[async_trait]
impl Table for Reopened {
    fn schema(&self) -> SchemaRef {
        self.shared.dataset.schema()
    }

    fn profile(&self) -> Profile {
        let mut profile = Profile::default();
        (profile.rereadable, profile.certainty) = (true, self.shared.dataset.findings().certainty);
        profile
    }

    fn read(&self, split: &Token, scan: &Scan) -> BoxStream<'static, Result<Chunk>> {
        match Entry::read_all(split, scan, |entry, columns| self.chunks(entry, columns)) {
            Ok(chunks) => chunk_stream(&self.context, Supply::Stored, chunks),
            Err(error) => stream::iter([Err(error)]).boxed(),
        }
    }
}
