//! A sink's options, checked against what its destination is and holds.

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::time::Duration;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrowmill_core::{Context, Mode};
use arrowmill_formats::{Compression, Error, FileWriter, Format, Result, WriteOptions};

use super::append::{self, Layout};
use super::destination::{Destination, Kind};
use super::staged::Staged;
use super::unwritable;
use crate::files::folder::OneFile;
use crate::files::read::{LocalFile, Stamp};
use crate::files::{FileSinkOptions, Location};

/// How written bytes come to be seen.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Action {
    /// At once.
    Stream,
    /// As a new file, or in place of an old one.
    Put,
    /// In place of the file that they continue, which must still be in this state, or still absent.
    Extend(Option<Stamp>),
    /// At the end of the file that an earlier epoch wrote.
    AddInPlace,
}

/// All that a load needs to know. Making one reads the destination, and changes nothing.
pub(crate) struct Plan {
    /// The destination, for messages.
    pub(super) name: String,
    /// The name from which the writer takes its defaults.
    pub(super) file_name: String,
    /// The file or device. None for standard output.
    pub(super) path: Option<PathBuf>,
    pub(super) action: Action,
    pub(super) options: WriteOptions,
    /// The columns as they are written.
    pub(super) schema: SchemaRef,
    pub(super) layout: Option<Layout>,
}

impl Plan {
    /// Refuses whatever can be refused before the columns are known.
    pub(crate) fn outline(
        destination: Destination,
        options: &FileSinkOptions,
        is_endless: bool,
    ) -> Result<Self> {
        let Destination { name, kind } = destination;
        let mut plan = Self {
            file_name: name.clone(),
            name,
            path: None,
            action: Action::Stream,
            options: options.write.clone(),
            schema: Schema::empty().into(),
            layout: None,
        };
        match (kind, options.mode) {
            (_, Some(mode)) if !matches!(mode, Mode::Append | Mode::Replace) => {
                return Err(Error::invalid("plain files cannot be upserted into")
                    .with_help("Set `mode` to append or replace.")
                    .under("mode"));
            }
            (Kind::StandardOutput, _) => plan.aim_at_stream(None, io::stdout().is_terminal())?,
            (Kind::Device(path), _) => plan.aim_at_stream(Some(path), false)?,
            (Kind::Folder(_), _) => {
                return Err(unwritable(&plan.name, &io::ErrorKind::IsADirectory.into()));
            }
            (Kind::File(path), Some(Mode::Append)) => {
                (plan.path, plan.action) = (Some(path), Action::Extend(None));
            }
            (Kind::File(path), _) => (plan.path, plan.action) = (Some(path), Action::Put),
        }
        check_options(&plan.options, &plan.file_name)?;
        append::check(
            plan.format(),
            matches!(plan.action, Action::Extend(_)),
            options,
            is_endless,
        )?;
        Ok(plan)
    }

    /// Completes the outline for rows of `schema`.
    pub(crate) fn fitted(
        mut self,
        schema: SchemaRef,
        options: &FileSinkOptions,
        context: &Context,
    ) -> Result<Self> {
        self.schema = schema;
        if self.continued(options.new_columns.unwrap_or_default(), context)? {
            return Ok(self);
        }
        if let (Action::Extend(_), Some(path)) = (self.action, &self.path)
            && path.exists()
        {
            let old = LocalFile::at(path)?.called(&self.name);
            self.action = Action::Extend(Some(old.stamp()));
            append::fit(&mut self, old, options.new_columns.unwrap_or_default(), context)?;
        }
        FileWriter::check(&self.schema, &self.file_name, &self.options)?;
        Ok(self)
    }

    /// Finds out whether a file can be made where it is to go.
    pub(crate) fn rehearse(&self) -> Result<()> {
        let staged = self.path.as_deref().filter(|_| self.action != Action::Stream);
        let made = staged.map(Staged::create).transpose();
        made.map(drop).map_err(|error| unwritable(&self.name, &error))
    }

    /// The file at `location`, as an executor writes it for a cluster's client.
    pub(in crate::files) fn for_executor(self, location: &Location) -> OneFile {
        let (folder, path) = match location {
            Location::Remote(remote) => (Location::Remote(remote.parent()), None),
            _ => (folder_of(self.path.as_deref().unwrap_or(Path::new(""))), self.path),
        };
        OneFile { folder, name: self.file_name, path, options: self.options }
    }

    pub(super) fn format(&self) -> Option<Format> {
        self.options.chosen_format().or_else(|| Format::from_name(&self.file_name))
    }

    /// How long rows may wait in the writer when no more are coming. None is until the end.
    pub(super) fn linger(&self) -> Option<Duration> {
        match self.format().filter(|_| self.action == Action::Stream)? {
            // Nothing can be read before the footer, and each flush would end a row group.
            Format::Parquet => None,
            // Each flush draws a table of its own.
            Format::Table => Some(Duration::from_secs(1)),
            _ => Some(Duration::from_millis(20)),
        }
    }

    fn aim_at_stream(&mut self, device: Option<PathBuf>, is_terminal: bool) -> Result<()> {
        if device.is_none() {
            self.file_name = "-".to_owned();
        }
        self.path = device;
        // An option that only CSV has asks for CSV.
        let draws =
            is_terminal && check_options(&self.options.clone().format(Format::Table), "-").is_ok();
        let format = self.format().unwrap_or(if draws { Format::Table } else { Format::Csv });
        self.options = self.options.clone().format(format);
        let codec = self.options.chosen_compression().filter(|codec| *codec != Compression::None);
        let (binary, key) = match (format, codec) {
            (Format::Parquet | Format::Arrow, _) => (format.to_string(), "format"),
            (_, Some(codec)) => (codec.to_string(), "compression"),
            _ => return Ok(()),
        };
        if !is_terminal {
            return Ok(());
        }
        Err(Error::invalid(format!("{binary} is binary, and standard output is a terminal"))
            .with_help("Redirect the output, or give a file as the destination.")
            .under(key))
    }
}

/// The folder that holds the file at an absolute path.
pub(super) fn folder_of(file: &Path) -> Location {
    Location::Local { base: PathBuf::new(), path: file.parent().unwrap_or(file).to_owned() }
}

/// Tries the options on a column that every format can hold.
pub(crate) fn check_options(options: &WriteOptions, name: &str) -> Result<()> {
    FileWriter::check(&Schema::new(vec![Field::new("any", DataType::Utf8, true)]), name, options)
}
