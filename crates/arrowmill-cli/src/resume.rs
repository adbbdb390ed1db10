//! Running again only the tasks that are not done.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashSet};
use std::fs::File;
use std::io::{self, BufReader};
use std::path::Path;

use arrowmill::{EachReport, Error, Place, Result, Task, TaskStatus};
use serde::Deserialize;

use crate::each_values::{List, is_plain};

/// More values than this are not spelled out in a hint.
const MOST_SPELLED: usize = 20;

/// A task's values as a report has them, with passwords masked.
type Values = BTreeMap<String, String>;

#[derive(Deserialize)]
struct Earlier {
    #[serde(default)]
    dry_run: bool,
    tasks: Vec<EarlierTask>,
}

#[derive(Deserialize)]
struct EarlierTask {
    values: Values,
    status: String,
}

/// Tells the tasks that the report at `path` has as done.
pub fn done_in(path: &Path, lists: &[List]) -> Result<impl Fn(&Task) -> bool + use<>> {
    let refusal = |cause: String| {
        Error::invalid(cause)
            .at(Place::file(path.display().to_string()))
            .with_help("Give --resume the --report of an earlier run of this command.")
    };
    let earlier: io::Result<Earlier> =
        File::open(path).and_then(|file| Ok(serde_json::from_reader(BufReader::new(file))?));
    let Earlier { dry_run, tasks } =
        earlier.map_err(|error| refusal(format!("no report of tasks can be read: {error}")))?;
    if dry_run {
        return Err(refusal("this is the report of a dry run, which has loaded nothing".into()));
    }
    let count = lists.iter().fold(1_usize, |count, (_, it)| count.saturating_mul(it.len()));
    let is_alike = |EarlierTask { values, .. }: &EarlierTask| {
        values.len() == lists.len()
            && lists.iter().all(|(name, _)| values.contains_key(name))
            && (!is_masked(values) || count == tasks.len())
    };
    if !tasks.iter().all(is_alike) {
        return Err(refusal("this report is about other lists of values".into()));
    }
    let done: HashSet<_> = (tasks.into_iter().enumerate())
        .filter(|(_, task)| matches!(&*task.status, "ok" | "skipped"))
        .map(|(position, task)| key(&task.values, position))
        .collect();
    Ok(move |task: &Task| done.contains(&key(&values_of(task), task.position())))
}

fn values_of(task: &Task) -> Values {
    serde_json::from_value(serde_json::json!(task)).unwrap_or_default()
}

fn is_masked(values: &Values) -> bool {
    values.values().any(|value| value.contains("***"))
}

/// Masked values may look alike, so there the place in the list counts too.
fn key(values: &Values, position: usize) -> String {
    serde_json::json!([values, is_masked(values).then_some(position)]).to_string()
}

/// How to run just the tasks that are not done. `file` is where the report has gone.
pub fn hint(report: &EachReport, file: Option<&Path>) -> String {
    let left = report.tasks.iter();
    let left = left.filter(|it| !matches!(it.status, TaskStatus::Ok | TaskStatus::Skipped));
    let left: Vec<_> = left.take(MOST_SPELLED + 1).map(|it| values_of(&it.task)).collect();
    match (file.filter(|file| file.is_file() && !report.dry_run), spelled(&left)) {
        (Some(file), _) => {
            format!("To run only those, add --resume {}", quoted(&file.to_string_lossy()))
        }
        (None, Some(flags)) => format!("To run only those, give {flags}"),
        (None, None) => "After a run with --report FILE, --resume FILE runs only those.".to_owned(),
    }
}

/// The flags that make exactly these tasks, if there are such.
fn spelled(tasks: &[Values]) -> Option<String> {
    let mut lists: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
    for (name, value) in tasks.iter().flatten() {
        let list = lists.entry(name).or_default();
        if !list.contains(&value.as_str()) {
            list.push(value);
        }
    }
    let can_spell = |task: &Values| !is_masked(task) && task.values().all(|it| is_plain(it));
    let count = lists.values().fold(1_usize, |count, list| count.saturating_mul(list.len()));
    let flags =
        lists.iter().map(|(name, list)| format!("--each {name}={}", quoted(&list.join(","))));
    (count == tasks.len() && count <= MOST_SPELLED && tasks.iter().all(can_spell))
        .then(|| flags.collect::<Vec<_>>().join(" "))
}

/// As a POSIX shell reads it.
fn quoted(text: &str) -> Cow<'_, str> {
    match text.chars().all(|c| c.is_alphanumeric() || "_-+.,/:=@".contains(c)) {
        true => text.into(),
        false => format!("'{}'", text.replace('\'', r"'\''")).into(),
    }
}
