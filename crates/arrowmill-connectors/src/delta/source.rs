//! Reading one version of a table: those of its data files that a query may need.

use std::path::Path;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use arrowmill_core::{Profile, Scan, Source, SourceContext, Table, Token};
use arrowmill_formats::{Chunk, Chunks, Detected, Portion, Result};
use async_trait::async_trait;
use futures::stream::BoxStream;
use serde::{Deserialize, Serialize};

use super::DeltaSourceOptions;
use super::features::check_readable;
use super::file::LiveFile;
use super::folder::{Anchor, Folder};
use super::log::Version;
use super::outline::Outline;
use super::prune::FileStats;
use super::read::TableReader;
use super::timeline::version_at;
use crate::files::{Given, Supply, chunk_stream, lazily, of_file, portion_bytes, wanted_files};

/// The size of a file is only the word of the log.
const MOST_PORTIONS: u64 = 1024;

/// The rows of a Delta table in a folder or an object store.
#[derive(Debug, Clone)]
#[must_use]
pub struct DeltaSource {
    location: Given,
    pub(super) options: DeltaSourceOptions,
}

impl DeltaSource {
    /// Reads the newest version of the table in the folder `location`.
    pub fn new(location: impl AsRef<Path>) -> Self {
        Self { location: Given::new(location.as_ref()), options: DeltaSourceOptions::default() }
    }

    /// Sets all the options at once.
    pub fn options(self, options: DeltaSourceOptions) -> Self {
        Self { options, ..self }
    }
}

#[async_trait]
impl Source for DeltaSource {
    async fn open(&self, context: &SourceContext) -> Result<Arc<dyn Table>> {
        let folder = Folder::new(&self.location, context)?;
        let time = self.options.time()?;
        let mut table = Version::existing(&folder, context).await?;
        let number = match (time, table.clone()) {
            (Some(time), newest) => {
                Some(context.blocking(move || version_at(&newest, time)).await?)
            }
            (None, _) => self.options.version,
        };
        if let Some(number) = number.filter(|number| *number != table.number()) {
            table = table.at(number).await?;
        }
        check_readable(&table)?;
        let mut files = table.files().await?;
        files.sort_by(|a, b| a.order().cmp(&b.order()));
        let rows = Reading::new(table.folder.clone(), Outline::of(&table), context)?;
        let chosen = match &self.options.timestamp {
            Some(time) => {
                Detected::new("timestamp", time.as_str(), format!("version {}", table.number()))
            }
            None => Detected::new("version", table.number(), "the version that is read"),
        };
        Ok(Arc::new(Opened { table, chosen, rows, files }))
    }

    fn check_remote(&self) -> Result<()> {
        Ok(())
    }

    async fn reopen(&self, description: &Token, context: &SourceContext) -> Result<Arc<dyn Table>> {
        let Description { anchor, outline } = description.get()?;
        let folder = Folder::anchored(&self.location, anchor.as_ref(), context)?;
        Ok(Arc::new(Reading::new(folder, outline, context)?))
    }
}

/// With the splits, this is all that an executor needs: it never reads the log.
#[derive(Serialize, Deserialize)]
struct Description {
    anchor: Option<Anchor>,
    outline: Outline,
}

struct Opened {
    table: Version,
    /// The option that picks this version.
    chosen: Detected,
    rows: Reading,
    files: Vec<LiveFile>,
}

impl Opened {
    /// The files that may hold a row that the scan wants.
    fn wanted(&self, scan: &Scan) -> Result<Vec<&LiveFile>> {
        if scan.filters().is_empty() {
            return Ok(self.files.iter().collect());
        }
        let stats = FileStats::new(&self.table, &self.files)?;
        let by_partition = wanted_files(&stats.partitions()?, scan);
        let verdicts = by_partition.into_iter().zip(stats.may_meet(scan.filters()));
        let wanted = self.files.iter().zip(verdicts).filter(|(_, both)| *both == (true, true));
        Ok(wanted.map(|(file, _)| file).collect())
    }
}

/// A data file or, on a cluster, some of its row groups.
#[derive(Serialize, Deserialize)]
struct Split {
    file: LiveFile,
    portion: Portion,
}

#[async_trait]
impl Table for Opened {
    fn schema(&self) -> SchemaRef {
        self.rows.schema()
    }

    fn profile(&self) -> Profile {
        let mut profile = Profile::default();
        profile.rereadable = true;
        let total = |part: fn(&LiveFile) -> Option<u64>| {
            self.files.iter().try_fold(0_u64, |sum, file| sum.checked_add(part(file)?))
        };
        profile.rows = total(LiveFile::rows);
        profile.stored_bytes = total(|file| Some(file.size));
        profile.detected = vec![
            Detected::new("format", "delta", "the folder has a _delta_log"),
            self.chosen.clone(),
        ];
        profile
    }

    async fn splits(&self, scan: &Scan) -> Result<Vec<Token>> {
        let files = self.wanted(scan)?;
        let total = files.iter().map(|file| file.size).fold(0, u64::saturating_add);
        let bytes = portion_bytes(total, self.rows.context.crew().map(|crew| crew.slots()));
        let splits = files.into_iter().flat_map(|file| {
            // A deletion vector counts rows from the start of the file.
            let count = if file.deletion_vector.is_some() { 1 } else { file.size / bytes };
            // Reading a file needs none of its statistics, which can be long.
            let file = LiveFile { stats: None, ..file.clone() };
            let portions = Portion::all(count.min(MOST_PORTIONS));
            portions.map(move |portion| Token::new(&Split { file: file.clone(), portion }))
        });
        splits.collect()
    }

    fn read(&self, split: &Token, scan: &Scan) -> BoxStream<'static, Result<Chunk>> {
        self.rows.read(split, scan)
    }

    async fn describe(&self, _scan: &Scan) -> Result<Token> {
        let anchor = self.table.folder.anchor()?;
        Token::new(&Description { anchor, outline: Outline::of(&self.table) })
    }
}

/// Reads the splits that [`Opened`] has chosen, here or in another process.
struct Reading {
    reader: TableReader,
    context: SourceContext,
}

impl Reading {
    fn new(folder: Folder, outline: Outline, context: &SourceContext) -> Result<Self> {
        let reader = TableReader::of(folder, outline, context)?;
        Ok(Self {
            reader: reader.with_chunk_bytes(context.survey().chunk_bytes),
            context: context.clone(),
        })
    }
}

#[async_trait]
impl Table for Reading {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.reader.schema())
    }

    fn read(&self, split: &Token, scan: &Scan) -> BoxStream<'static, Result<Chunk>> {
        let (split, columns) = (split.get::<Split>(), scan.columns.clone());
        let (reader, context) = (self.reader.clone(), self.context.clone());
        let name = split.as_ref().map(|it| it.file.logged_path.clone()).unwrap_or_default();
        let open = move || -> Result<Chunks> {
            let Split { file, portion } = split?;
            let bytes = portion.of(file.size);
            let mut uncounted = bytes.end - bytes.start;
            let count = std::iter::from_fn(move || {
                context.count_bytes(std::mem::take(&mut uncounted));
                None
            });
            Ok(Box::new(reader.chunks(&file, portion, &columns)?.chain(count)))
        };
        chunk_stream(&self.context, Supply::Stored, of_file(&self.context, &name, lazily(open)))
    }
}
