//! Listed files as a table.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use arrowmill_core::{Profile, Scan, SourceContext, Table, Token};
use arrowmill_formats::{
    Certainty, Chunk, Chunks, FileSet, Findings, Input, Member, ReadOptions, Reader, Result, Survey,
};
use async_trait::async_trait;
use futures::stream::{self, BoxStream, StreamExt};

use super::cluster::{self, Description, Handout, Roster};
use super::read::{Listed, Metered, Supply, Waiting, chunk_stream, wanted_files};
use super::split::{self, Entry};

/// Files whose columns and types are known.
pub(super) struct Surveyed {
    dataset: Arc<FileSet>,
    files: Vec<(Entry, Arc<Metered>)>,
    /// On a cluster's client.
    handout: Option<Arc<Handout>>,
}

/// All or some of those.
pub(super) struct Files {
    dataset: Arc<FileSet>,
    /// In the order of their indexes.
    files: Vec<(Entry, Arc<Metered>)>,
    handout: Option<Arc<Handout>>,
    /// Their share of the dataset's bytes.
    share: f64,
    context: SourceContext,
    /// For a pipe, how its readers wait.
    waiting: Option<Waiting>,
}

impl Surveyed {
    pub(super) fn new(
        listed: Vec<Listed>,
        options: &ReadOptions,
        survey: &Survey,
        context: &SourceContext,
    ) -> Result<Self> {
        let partition_types = super::folder::partition_types(&listed, context)?;
        let survey = &Survey { partition_types, ..survey.clone() };
        let shared = context.crew().map(|crew| Roster::of(&listed).map(|it| (crew, it)));
        let tie = |(index, file): (usize, Listed)| {
            let entry = Entry::new(index, &file);
            let input = Arc::new(Metered::new(file.input, context));
            ((entry, Arc::clone(&input)), Member { input, depth: file.depth })
        };
        let (files, members) = listed.into_iter().enumerate().map(tie).unzip();
        let (dataset, handout) = match shared.transpose()? {
            None => (FileSet::open(members, options, survey)?, None),
            Some((crew, roster)) => {
                let (dataset, handout) = cluster::lead(crew, roster, members, options, survey)?;
                (dataset, Some(Arc::new(handout)))
            }
        };
        Ok(Self { dataset: Arc::new(dataset), files, handout })
    }

    pub(super) fn schema(&self) -> SchemaRef {
        self.dataset.schema()
    }

    pub(super) fn findings(&self) -> &Findings {
        self.dataset.findings()
    }

    /// Whether a cluster's executors read them.
    pub(super) fn is_handed_out(&self) -> bool {
        self.handout.is_some()
    }

    pub(super) fn whole(self, context: SourceContext, waiting: Waiting) -> Files {
        self.warn(&context);
        let Self { dataset, files, handout } = self;
        Files { dataset, files, handout, share: 1.0, context, waiting: Some(waiting) }
    }

    /// The stored files at these ascending indexes, to be read in the step that `context` serves.
    pub(super) fn part(
        &self,
        indexes: impl Iterator<Item = usize>,
        context: &SourceContext,
    ) -> Files {
        self.warn(context);
        let files: Vec<_> = indexes.filter_map(|index| self.files.get(index).cloned()).collect();
        files.iter().for_each(|(_, input)| input.tie_to(context));
        let [part, whole] = [&files, &self.files].map(|files| {
            files.iter().filter_map(|(_, input)| Some(input.size()? as f64)).sum::<f64>()
        });
        let (dataset, share) = (Arc::clone(&self.dataset), part / whole.max(1.0));
        let handout = self.handout.clone();
        Files { dataset, files, handout, share, context: context.clone(), waiting: None }
    }

    fn warn(&self, context: &SourceContext) {
        self.findings().notices.iter().for_each(|notice| context.warn(notice.clone()));
    }
}

impl Files {
    /// Where among these files those of a split are.
    pub(super) fn places_of(&self, split: &Token) -> Vec<usize> {
        let entries = split.get::<Vec<Entry>>().unwrap_or_default();
        entries.iter().filter_map(|entry| self.place_of(entry)).collect()
    }

    /// Where among these files the one is that has `index` among all that were surveyed.
    pub(super) fn place_of_index(&self, index: usize) -> Option<usize> {
        self.files.binary_search_by_key(&index, |(entry, _)| entry.index).ok()
    }

    /// What a cluster's executors need in order to read them.
    pub(super) fn handout(&self) -> Option<&Handout> {
        self.handout.as_deref()
    }

    fn place_of(&self, wanted: &Entry) -> Option<usize> {
        self.place_of_index(wanted.index).filter(|place| self.files[*place].0.is_of(wanted))
    }

    fn chunks(&self, wanted: &Entry, columns: &Arc<[usize]>) -> Result<Chunks> {
        let place = self.place_of(wanted).ok_or_else(|| wanted.outdated())?;
        let [first, last] = [(); 2].map(|()| Arc::clone(&self.files[place].1));
        let (start, end) = (move || first.start(), move || last.complete());
        Ok(wanted.chunks(&self.dataset, columns, &self.context, start, end))
    }
}

#[async_trait]
impl Table for Files {
    fn schema(&self) -> SchemaRef {
        self.dataset.schema()
    }

    fn profile(&self) -> Profile {
        let findings = self.dataset.findings();
        let mut profile = Profile::default();
        profile.stored_bytes = self.files.iter().map(|(_, input)| input.size()).sum();
        profile.rereadable = profile.stored_bytes.is_some();
        profile.certainty = findings.certainty;
        [profile.rows, profile.bytes] =
            [findings.rows, findings.bytes].map(|all| Some((all? as f64 * self.share) as u64));
        profile.detected = findings.detected.clone();
        profile
    }

    async fn splits(&self, scan: &Scan) -> Result<Vec<Token>> {
        // While types are only guessed, a file without wanted rows could still change them.
        let wanted = match self.dataset.findings().certainty {
            Certainty::Exact => wanted_files(&self.dataset.per_file()?, scan),
            _ => Vec::new(),
        };
        let files = self.files.iter().map(|(entry, _)| entry);
        let files: Vec<_> = files.filter(|it| wanted.get(it.index) != Some(&false)).collect();
        let slots = self.context.crew().map(|crew| crew.slots());
        let splits = split::cut(&files, slots, |index| self.dataset.is_divisible(index));
        splits.iter().map(Token::new).collect()
    }

    async fn describe(&self, _: &Scan) -> Result<Token> {
        Token::new(&Description { handout: self.handout() })
    }

    fn read(&self, split: &Token, scan: &Scan) -> BoxStream<'static, Result<Chunk>> {
        let chunks = match Entry::read_all(split, scan, |it, columns| self.chunks(it, columns)) {
            Ok(chunks) => chunks,
            Err(error) => return stream::iter([Err(error)]).boxed(),
        };
        if self.files.iter().all(|(_, input)| input.size().is_some()) {
            return chunk_stream(&self.context, Supply::Stored, chunks);
        }
        // Dropping the stream, as a limit does, must free the thread that waits for the pipe.
        let interest = self.waiting.as_ref().map(Waiting::interest);
        chunk_stream(&self.context, Supply::Piped, chunks).inspect(move |_| _ = &interest).boxed()
    }
}
