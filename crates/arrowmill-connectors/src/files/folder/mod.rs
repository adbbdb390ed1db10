//! A folder of part files as a sink, on a disk or in an object store.
//!
//! A load writes its files out of sight ([`staging`]), and publishes them through a numbered
//! manifest ([`log`]). One file that is merely added needs no manifest: it is renamed into place.
//! On a cluster, executors stage the files ([`share`]) and the client publishes them ([`handover`]).

mod contents;
mod handover;
mod load;
mod log;
mod manifest;
mod plan;
mod reading;
mod shape;
mod share;
mod staging;

use std::path::Path;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use arrowmill_core::{Context, Load, Mode, Positions, SinkContext, Token};
use arrowmill_formats::{Error, Format, Place, Result};

pub(super) use self::handover::{Delivery, Handover};
use self::load::FolderLoad;
use self::log::Log;
use self::manifest::{Manifest, Replaces};
use self::plan::Plan;
pub(super) use self::reading::{partition_types, whole_commits};
use self::shape::Shape;
pub(super) use self::share::{OneFile, ShareLoad};
use self::staging::Staging;
use super::write::check_options;
use super::{FileSinkOptions, Location, delta_table_around, is_delta_table};
use crate::store::{self, Store};

/// Object stores move a file by copying it, which they do only up to 5 GiB.
const LARGEST_OBJECT: usize = 4 << 30;

/// Whether a sink with these options writes part files beneath `location`.
pub(super) fn is_folder(location: &Location, options: &FileSinkOptions) -> bool {
    let is_bare = |name: &Path| !options.partition_by.is_empty() && name.extension().is_none();
    match location {
        Location::Standard => false,
        Location::Remote(remote) => remote.is_folder() || is_bare(Path::new(remote.key())),
        Location::Local { base, path } => match base.join(path).metadata() {
            Ok(metadata) => metadata.is_dir(),
            Err(error) if error.kind() != std::io::ErrorKind::NotFound => false,
            Err(_) => path.to_string_lossy().ends_with(std::path::is_separator) || is_bare(path),
        },
    }
}

/// Refuses the options that only a folder has.
pub(super) fn refuse_folder_options(options: &FileSinkOptions) -> Result<()> {
    let given = [
        ("partition_by", !options.partition_by.is_empty()),
        ("file_size", options.file_size.is_some()),
        ("replace_partitions", options.replace_partitions),
    ];
    let Some((key, _)) = given.into_iter().find(|(_, is_set)| *is_set) else { return Ok(()) };
    Err(Error::invalid(format!("`{key}` applies only to a folder"))
        .with_help("End the destination's name in `/`, or remove the option.")
        .under(key))
}

/// A folder, with options that were checked. Every call blocks.
pub(super) struct Folder {
    store: Arc<dyn Store>,
    options: FileSinkOptions,
    format: Format,
    replaces: Replaces,
    /// Whether new rows must take the shape of the old ones. If not, a clash draws a warning.
    is_table: bool,
}

impl Folder {
    pub(super) fn open(
        location: &Location,
        options: &FileSinkOptions,
        context: &Context,
    ) -> Result<Self> {
        let format = options.write.chosen_format().unwrap_or(Format::Parquet);
        let options =
            FileSinkOptions { write: options.write.clone().format(format), ..options.clone() };
        let replaces = Replaces::of(&options)?;
        let is_table = !options.partition_by.is_empty()
            || options.new_columns.is_some()
            || options.replace_partitions
            || context.has_steps();
        let store = store::open(location, context)?;
        let folder = Self { store, options, format, replaces, is_table };
        folder.check_options().map(|()| folder)
    }

    fn check_options(&self) -> Result<()> {
        let FileSinkOptions { write, new_columns, file_size, .. } = &self.options;
        check_options(write, &format!("part.{}", write.extension()))?;
        if new_columns.is_some() && (!self.is_typed() || self.replaces == Replaces::All) {
            return Err(Error::invalid(
                "`new_columns` applies only when rows join a folder's Parquet or Arrow files",
            )
            .with_help("Remove it: every column is written.")
            .under("new_columns"));
        }
        let refusal = match file_size.map(|size| size.bytes()) {
            Some(0) => "file_size must be more than 0",
            Some(size) if size > LARGEST_OBJECT && self.store.local_path().is_none() => {
                "in an object store, file_size can be at most 4GiB"
            }
            _ => return Ok(()),
        };
        Err(Error::invalid(refusal).under("file_size"))
    }

    /// Whether its files state their columns' types.
    fn is_typed(&self) -> bool {
        matches!(self.format, Format::Parquet | Format::Arrow)
    }

    fn log(&self) -> Log<'_> {
        Log::of(&*self.store)
    }

    fn place(&self) -> Place {
        Place::file(Arc::clone(self.store.name()))
    }

    fn refuse_delta_table(&self) -> Result<()> {
        let is_table = match self.store.local_path() {
            Some(path) => {
                let existing = path.ancestors().find(|it| it.exists()).unwrap_or(path);
                is_delta_table(path)
                    || (self.format == Format::Parquet && delta_table_around(existing).is_some())
            }
            None => {
                !self.store.names("_delta_log")?.is_empty()
                    || (self.format == Format::Parquet && self.store.delta_table_above().is_some())
            }
        };
        if !is_table {
            return Ok(());
        }
        Err(Error::failed("plain files cannot be written into a Delta table")
            .at(self.place())
            .with_help("Write to the table's own folder with `format=delta`."))
    }

    pub(super) fn target(&self) -> Result<Option<SchemaRef>> {
        self.refuse_delta_table()?;
        if !self.is_table {
            return Ok(None);
        }
        Ok(Shape::of(self, &self.log().current()?, &drop)?.and_then(|shape| shape.target()))
    }

    pub(super) fn positions(&self, job: &str) -> Result<Positions> {
        let positions = self.log().current()?.positions(job)?;
        Staging::sweep(&*self.store)?;
        Ok(positions)
    }

    pub(super) fn reset_positions(&self, job: &str) -> Result<()> {
        if !self.log().current()?.has_positions(job) {
            return Ok(());
        }
        self.log().publish(&mut |state| {
            let mut manifest = Manifest::after(state, &staging::new_id());
            manifest.positions.remove(job);
            Ok(manifest)
        })
    }

    /// Finds out whether rows of `schema` could be written.
    pub(super) fn check(self, schema: &SchemaRef, context: &SinkContext) -> Result<()> {
        Plan::new(&self, schema, context)?;
        Staging::new(self.store).create(0).map(drop)
    }

    pub(super) fn begin(self, schema: &SchemaRef, context: SinkContext) -> Result<Box<dyn Load>> {
        let plan = Plan::new(&self, schema, &context)?;
        Staging::sweep(&*self.store)?;
        Ok(Box::new(FolderLoad::begin(self, plan, context)?))
    }

    pub(super) fn join(self, brief: &Token, context: SinkContext) -> Result<Box<dyn Load>> {
        Ok(Box::new(ShareLoad::of_folder(self, brief, context)?))
    }
}

/// Whether the sink only ever adds rows.
pub(super) fn appends(options: &FileSinkOptions) -> bool {
    options.mode != Some(Mode::Replace) && !options.replace_partitions
}
