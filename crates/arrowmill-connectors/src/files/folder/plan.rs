//! How incoming columns become a folder's files and folder names.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, new_null_array};
use arrow::compute::filter;
use arrow::datatypes::{DataType, Field, Fields, Schema, SchemaRef};
use arrowmill_core::{NewColumns, Rows, SinkContext};
use arrowmill_formats::values::{parse_sql_type, sql_type_name};
use arrowmill_formats::{Error, FileWriter, Place, Result, cast, names, plain_schema, quoted};
use serde::{Deserialize, Serialize};

use super::Folder;
use super::manifest::{Head, KeyTypes, State};
use super::shape::{Shape, agree};
use crate::columns::{Misfits, match_columns};
use crate::parts::{HIVE_NULL, LONGEST_NAME, Layout, hive_folder};

/// A column that is written, and the incoming one that fills it.
type Column = (Field, Option<usize>);

const FILE_BYTES: u64 = 1 << 30;

/// It travels to a cluster's executors, without what only the commit needs.
#[derive(Serialize, Deserialize)]
pub(super) struct Plan {
    /// The files' columns, and then the partition columns.
    #[serde(with = "arrowmill_formats::serde_schema")]
    schema: SchemaRef,
    /// How many of them the files hold.
    width: usize,
    sources: Vec<Option<usize>>,
    /// Whether rows are written as they come.
    is_identity: bool,
    /// The types that are put on record. Those of another program's folders are not known.
    #[serde(skip)]
    pub(super) types: KeyTypes,
    /// The commit that it was made for.
    #[serde(skip)]
    head: Head,
}

impl Plan {
    pub(super) fn new(folder: &Folder, given: &SchemaRef, context: &SinkContext) -> Result<Self> {
        folder.refuse_delta_table()?;
        let mut keys = keys(given, &folder.options.partition_by)?;
        let state = folder.log().current()?;
        let mut shape = Shape::of(folder, &state, &|notice| context.warn(notice))?;
        // A plain part among partitions would give their rows a NULL in place of the folders' values.
        if let Some(shape) = shape.take_if(|shape| !folder.is_table && !shape.has_own_keys()) {
            shape.clashes(folder, given).into_iter().for_each(|notice| context.warn(notice));
        }
        let mut types: KeyTypes = keys.iter().map(|(key, _)| typed(key)).collect();
        if let Some(shape) = &shape {
            let named: Vec<_> = keys.iter().map(|(key, _)| key.name().as_str()).collect();
            shape.admit_keys(folder, &named)?;
            types.clear();
            for ((key, _), (name, known)) in keys.iter_mut().zip(&shape.keys) {
                *key = Field::new(name, known.as_ref().unwrap_or(key.data_type()).clone(), true);
                types.extend(known.as_ref().map(|_| typed(key)));
            }
        }
        let mut columns = match shape.and_then(|shape| shape.columns) {
            Some(old) => joining(folder, given, &old, &keys)?,
            None => (given.fields().iter().zip(0..))
                .map(|(field, at)| (Field::clone(field), Some(at)))
                .filter(|(_, at)| keys.iter().all(|key| key.1 != *at))
                .collect(),
        };
        let width = columns.len();
        if width == 0 && !keys.is_empty() {
            return Err(Error::invalid(
                "every column is a partition, so the files would have none",
            )
            .with_help("Leave one out of `partition_by`.")
            .under("partition_by"));
        }
        columns.extend(keys);
        for (field, source) in &columns {
            let Some(from) = source.map(|at| given.field(at).data_type()) else { continue };
            cast::check(from, field.data_type())
                .map_err(|error| error.at(folder.place().column(field.name())))?;
        }
        let (fields, sources): (Vec<_>, Vec<_>) = columns.into_iter().unzip();
        let write = &folder.options.write;
        let name = format!("part.{}", write.extension());
        FileWriter::check(&Schema::new(fields[..width].to_vec()), &name, write)?;
        let schema = Arc::new(Schema::new(fields));
        let is_identity = width == sources.len()
            && schema.fields() == given.fields()
            && sources.iter().zip(0..).all(|(source, at)| *source == Some(at));
        Ok(Self { schema, width, sources, is_identity, types, head: state.head })
    }

    /// Refuses to commit if another run has given the folder a shape that the files do not fit.
    pub(super) fn confirm(&self, folder: &Folder, state: &State) -> Result<()> {
        if state.head == self.head || !folder.is_table {
            return Ok(());
        }
        let Some(shape) = Shape::of(folder, state, &drop)? else { return Ok(()) };
        let keys = self.schema.fields()[self.width..].iter().map(|key| key.name().as_str());
        shape.admit_keys(folder, &keys.collect::<Vec<_>>())?;
        for old in shape.target().iter().flat_map(|target| target.fields()) {
            let Ok(new) = self.schema.field_with_name(old.name()) else { continue };
            let (was, is) = (sql_type_name(old.data_type()), sql_type_name(new.data_type()));
            if !agree(old.data_type(), new.data_type()) {
                return Err(Error::failed(format!(
                    "another run has written this column as {was}, and the new rows have {is}"
                ))
                .at(folder.place().column(old.name()))
                .with_help("Run the job again."));
            }
        }
        Ok(())
    }

    pub(super) fn layout(&self, folder: &Folder, context: &SinkContext) -> Layout {
        Layout {
            schema: Arc::clone(&self.schema),
            partition_by: (self.width..self.schema.fields().len()).collect(),
            options: folder.options.write.clone(),
            file_size: folder.options.file_size.map_or(FILE_BYTES, |size| size.bytes() as u64),
            workers: context.workers().clone(),
            memory: context.memory(),
            temp_dir: context.temp_dir().to_owned(),
        }
    }

    /// `rows` in the plan's columns. Those that do not fit are rejected.
    pub(super) async fn fit(
        self: &Arc<Self>,
        rows: Rows,
        context: &SinkContext,
    ) -> Result<RecordBatch> {
        if self.is_identity {
            return Ok(rows.batch().clone());
        }
        let (plan, owned) = (Arc::clone(self), context.clone());
        context.blocking(move || plan.conform(&rows, &owned)).await
    }

    fn conform(&self, rows: &Rows, context: &SinkContext) -> Result<RecordBatch> {
        let (mut misfits, mut columns) = (Misfits::default(), Vec::new());
        for (field, source) in self.schema.fields().iter().zip(&self.sources) {
            let Some(source) = source else {
                columns.push(new_null_array(field.data_type(), rows.len()));
                continue;
            };
            let cast = cast::exact(rows.batch().column(*source), field.data_type())
                .map_err(|error| error.at(Place::default().column(field.name())))?;
            misfits.add(field.name(), cast.misfits);
            if columns.len() >= self.width {
                misfits.add(field.name(), unnameable(field.name(), &cast.array));
            }
            columns.push(cast.array);
        }
        if let Some(keep) = misfits.reject(rows, context)? {
            columns = columns.iter().map(|it| filter(it, &keep)).collect::<Result<_, _>>()?;
        }
        Ok(RecordBatch::try_new(Arc::clone(&self.schema), columns)?)
    }
}

fn typed(key: &Field) -> (String, String) {
    (key.name().clone(), sql_type_name(key.data_type()))
}

/// The partition columns, each in the type that its folders' names are read back as.
fn keys(given: &Schema, wanted: &[String]) -> Result<Vec<Column>> {
    let known = || given.fields().iter().map(|field| field.name().as_str());
    let mut keys: Vec<Column> = Vec::new();
    for name in wanted {
        let refused = |cause: &str, help: &str| {
            Error::invalid(format!("`partition_by` names the column {name:?}{cause}"))
                .with_help(help)
                .under("partition_by")
        };
        let at = names::find(name, known())
            .ok_or_else(|| refused(", which the rows lack", &names::suggest(name, known())))?;
        let field = given.field(at);
        if keys.iter().any(|key| key.1 == Some(at)) {
            return Err(refused(" twice", "Name it once."));
        }
        // Readers match a folder's key to a column whatever their case.
        let is_shared = known().filter(|it| names::equal_ignoring_case(it, name)).count() > 1;
        if is_shared || name.is_empty() || hive_folder(field.name(), None).len() > LONGEST_NAME {
            let cause = ", whose name is empty, too long for a folder, or also another column's";
            return Err(refused(cause, "Rename it in SQL."));
        }
        let sql_type = sql_type_name(field.data_type());
        let data_type = match parse_sql_type(&sql_type) {
            _ if field.data_type().is_null() => DataType::Utf8,
            Ok(data_type) if data_type != DataType::Binary => data_type,
            _ => {
                let cause = format!(", but a folder's name cannot hold {sql_type} values");
                return Err(refused(&cause, "Convert it in SQL, as in `CAST(x AS TEXT)`."));
            }
        };
        keys.push((Field::new(field.name(), data_type, true), Some(at)));
    }
    Ok(keys)
}

/// The columns of files that join `old` ones. Where those hold a partition column, so do these.
fn joining(folder: &Folder, given: &Schema, old: &Fields, keys: &[Column]) -> Result<Vec<Column>> {
    let mut known: Vec<_> = old.iter().map(|field| field.name().as_str()).collect();
    for (key, _) in keys {
        if names::find(key.name(), known.iter().copied()).is_none() {
            known.push(key.name());
        }
    }
    let new_columns = folder.options.new_columns.unwrap_or_default();
    let matched = match_columns(given, &known, folder.store.name(), new_columns)?;
    let given = plain_schema(given)?;
    let kept = old.iter().zip(matched.sources).map(|(old, source)| {
        let (was, is) = (old.data_type(), source.map(|at| given.field(at).data_type()));
        // Only what has no type yet, or gains fields, may change.
        let may_grow = was.is_null() || (was.is_nested() && new_columns == NewColumns::Add);
        let grown = is.filter(|_| may_grow).and_then(|is| cast::common_type(was, is));
        let field = Field::clone(old).with_data_type(grown.unwrap_or_else(|| was.clone()));
        (field.with_nullable(true), source)
    });
    Ok(kept.chain(matched.added.iter().map(|&at| (given.field(at).clone(), Some(at)))).collect())
}

/// The rows whose text would not come back from a folder's name.
fn unnameable(key: &str, values: &ArrayRef) -> Vec<(usize, Error)> {
    let Some(texts) = values.as_string_opt::<i32>() else { return Vec::new() };
    let always_fits = LONGEST_NAME.saturating_sub(hive_folder(key, Some("")).len()) / 3;
    let fault = |(row, text): (usize, Option<&str>)| {
        let why = match text? {
            HIVE_NULL => "stands for NULL in a folder's name",
            text if text.len() > always_fits
                && hive_folder(key, Some(text)).len() > LONGEST_NAME =>
            {
                "is too long for a folder's name"
            }
            _ => return None,
        };
        let error = Error::failed(format!("{} {why}", quoted(text?)));
        Some((row, error.with_help("Change it in SQL, or partition by another column.")))
    };
    texts.iter().enumerate().filter_map(fault).collect()
}
