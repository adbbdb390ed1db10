//! Which groups of options belong to which formats.

use serde::Serialize;

use crate::{Error, Format, ReadOptions, Result};

/// Refuses an option that belongs to other formats than `format`, since it would do nothing.
pub(super) fn check(format: Format, options: &ReadOptions) -> Result<()> {
    let groups = [
        (first_given(&options.delimited), Format::Csv),
        (first_given(&options.json), Format::Jsonl),
    ];
    for (key, owner) in groups {
        if let Some(key) = key.filter(|_| !super::choice::are_kin(owner, format)) {
            return Err(Error::invalid(format!("`{key}` does not apply to {format}"))
                .with_help(format!("Remove it, or set `format={owner}` if that is what this is."))
                .under(key));
        }
    }
    Ok(())
}

/// Goes by the serialised keys, so that an option which is added to a group is covered.
fn first_given<Group: Serialize + Default>(group: &Group) -> Option<String> {
    let given = serde_json::to_value(group).ok()?;
    let defaults = serde_json::to_value(Group::default()).ok()?;
    let (key, _) = given.as_object()?.iter().find(|(key, value)| defaults[key] != **value)?;
    Some(key.clone())
}
