//! Whether a new part file can be read along with those that its folder holds.

use std::path::Path;
use std::sync::Arc;

use arrow::datatypes::{DataType, Schema};
use arrowmill_formats::values::sql_type_name;
use arrowmill_formats::{Dataset, Format, Notice, Place, ReadOptions, Reader, Survey, cast, names};

use super::folder::Contents;
use crate::files::read::LocalFile;

/// Warnings for a part of `format` and `schema` in `folder`. Only the oldest part and the newest
/// are looked at, so that an append costs the same however many there are.
pub(super) fn conflicts(folder: &Path, format: Format, schema: &Schema) -> Vec<Notice> {
    let parts = Contents::of(folder).unwrap_or_default().parts;
    let by_name = || parts.iter().map(|part| (part.file_name(), part));
    let ends = [by_name().max(), by_name().min()].into_iter().flatten();
    let mut found = ends.map(|(_, part)| against(part, format, schema));
    found.find(|notices| !notices.is_empty()).unwrap_or_default()
}

fn against(part: &Path, format: Format, schema: &Schema) -> Vec<Notice> {
    let name = part.to_string_lossy();
    let warning = |cause: String, place| {
        let help = "Make them agree, or write to another folder or with `mode=replace`.";
        let message = format!("{cause}, so the folder may not read as one table. {help}");
        Notice::new(message, place)
    };
    let place = Place::file(&*name);
    if let Some(old) = Format::from_name(&name).filter(|old| *old != format) {
        return vec![warning(format!("this part is {old} and the new one is {format}"), place)];
    }
    // Text states no types, and reads as text where its values differ.
    if !matches!(format, Format::Parquet | Format::Arrow) {
        return Vec::new();
    }
    let open =
        |file| Dataset::open(vec![Arc::new(file)], &ReadOptions::default(), &Survey::default());
    let old = match LocalFile::at(part).and_then(open) {
        Ok(dataset) => dataset.schema(),
        Err(error) => return vec![warning(error.message().to_owned(), place)],
    };
    let conflicts = schema.fields().iter().filter_map(|new| {
        let at = names::find(new.name(), old.fields().iter().map(|old| old.name().as_str()))?;
        let types = [old.field(at).data_type(), new.data_type()];
        let [was, is] = types.map(sql_type_name);
        let cause = format!("it is {was} in this part and {is} in the new one");
        (!agree(types[0], types[1])).then(|| warning(cause, place.clone().column(new.name())))
    });
    conflicts.collect()
}

/// Other tools take the first part's type for all, so numbers must be of the very same one.
fn agree(old: &DataType, new: &DataType) -> bool {
    if old.is_numeric() && new.is_numeric() {
        return sql_type_name(old) == sql_type_name(new);
    }
    cast::common_type(old, new).is_some()
}
