//! Which column means what, and rows as the lines of a bulk request.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Field, Schema, SchemaRef};
use arrowmill_core::NewColumns;
use arrowmill_formats::{Error, Place, Result, for_each_json_row, names, quoted};
use foldhash::quality::FixedState;
use serde_json::Value;

use super::types::{Members, has_no_number, object, plain, spelled, with_base64, without_nulls};
use super::{BulkAction, ElasticsearchSinkOptions};
use crate::columns::{Misfits, match_columns};
use crate::keys::DeleteFlag;

/// One longer id makes the server refuse the whole request.
const ID_BYTES: usize = 512;
pub(super) const VERBS: [&str; 4] = ["index", "create", "update", "delete"];
/// Columns that go into the action line, and their names there.
const META: [(&str, &str); 5] = [
    ("_index", "_index"),
    ("_routing", "routing"),
    ("_version", "version"),
    ("_seq_no", "if_seq_no"),
    ("_primary_term", "if_primary_term"),
];

/// What one row asks of the server.
pub(super) struct Item {
    pub(super) row: usize,
    pub(super) index: String,
    /// The hash of its index and id, unless the id is ours.
    pub(super) key: Option<u64>,
    pub(super) verb: &'static str,
    /// The action line, and the line after it.
    pub(super) head: String,
    pub(super) body: Option<String>,
    /// Whether it undoes all that an earlier item with the same `head` did.
    pub(super) overwrites: bool,
}

impl Item {
    pub(super) fn bytes(&self) -> usize {
        self.head.len() + self.body.as_ref().map_or(1, |body| body.len() + 2)
    }

    fn update(&self) -> Option<Members<'_>> {
        serde_json::from_str(self.body.as_deref().filter(|_| self.verb == "update")?).ok()
    }

    /// Whether doing it twice may differ from doing it once.
    pub(super) fn has_script(&self) -> bool {
        self.update().is_some_and(|update| update.contains_key("script"))
    }

    /// The fields that it writes, as JSON objects.
    pub(super) fn documents(&self) -> Vec<&str> {
        match self.update() {
            Some(it) => {
                ["doc", "upsert"].iter().filter_map(|key| Some((*it.get(*key)?).get())).collect()
            }
            None => self.body.as_deref().into_iter().collect(),
        }
    }
}

/// The part that each column plays.
pub(super) struct Plan {
    action: BulkAction,
    schema: SchemaRef,
    index: Option<String>,
    key: Vec<usize>,
    meta: Vec<(&'static str, usize)>,
    flag: Option<DeleteFlag>,
    /// The column that holds a whole body.
    body: Option<usize>,
    /// Else the columns that make one, with their names in it.
    fields: Vec<(String, usize)>,
    /// Our ids are this and a count, so that a repeated request doubles nothing.
    stem: String,
    made: AtomicU64,
}

/// The spelled values of the columns that are no fields.
type Cells = BTreeMap<usize, Vec<Option<String>>>;

impl Plan {
    /// `mapped` are the fields that `index` has.
    pub(super) fn new(
        schema: SchemaRef,
        options: &ElasticsearchSinkOptions,
        index: Option<String>,
        mapped: &[&str],
    ) -> Result<Self> {
        let action = options.checked_action()?;
        let all: Vec<_> = schema.fields().iter().map(|field| field.name().as_str()).collect();
        match_columns(&schema, &[], "the index", NewColumns::Add)?;
        let exact = |name: &str| all.iter().position(|it| *it == name);
        let named = |option: &str, name: &str| {
            names::find(name, all.iter().copied()).ok_or_else(|| {
                Error::invalid(format!("`{option}` names {name:?}, which is not a column"))
                    .with_help(names::suggest(name, all.iter().copied()))
                    .under(option)
            })
        };
        let mut plan = Self {
            action,
            schema: Arc::clone(&schema),
            index,
            key: Vec::new(),
            meta: Vec::new(),
            flag: options.deletes().flag(&schema, &options.key)?,
            body: exact(if action == BulkAction::Custom { "body" } else { "_source" }),
            fields: Vec::new(),
            stem: uuid::Uuid::new_v4().simple().to_string(),
            made: AtomicU64::new(0),
        };
        // An input without columns has no rows.
        if all.is_empty() {
            return Ok(plan);
        }
        if action == BulkAction::Custom {
            plan.meta = VERBS.into_iter().filter_map(|verb| Some((verb, exact(verb)?))).collect();
            return match all.iter().find(|name| !VERBS.contains(name) && **name != "body") {
                Some(name) => {
                    Err(Error::invalid(format!("{name:?} is no part of a custom action"))
                        .with_help(
                            "Its columns are `index`, `create`, `update`, `delete` and `body`.",
                        )
                        .under("action"))
                }
                None => Ok(plan),
            };
        }

        plan.key = options.key.iter().map(|name| named("key", name)).collect::<Result<_>>()?;
        plan.meta = META.into_iter().filter_map(|(name, to)| Some((to, exact(name)?))).collect();
        let clash = |option: &str, column: &str| {
            Err(Error::invalid(format!("`{option}` would override the column `{column}`"))
                .with_help(format!("Leave `{option}` out, or rename that column in SQL."))
                .under(option))
        };
        match exact("_id") {
            Some(id) if plan.key.is_empty() => plan.key.push(id),
            Some(id) if !plan.key.contains(&id) => return clash("key", "_id"),
            None if plan.key.is_empty() && options.needs_key() => {
                return Err(Error::invalid("the rows do not say which documents they are for")
                    .with_help("Set `key`, or give them a column `_id`."));
            }
            _ => {}
        }
        if let Some(name) = &options.routing {
            match (named("routing", name)?, exact("_routing")) {
                (column, None) => plan.meta.push(("routing", column)),
                (column, Some(own)) if column != own => return clash("routing", "_routing"),
                _ => {}
            }
        }
        if exact("_version").is_some() && !matches!(action, BulkAction::Index | BulkAction::Delete)
        {
            return Err(Error::invalid("only the actions `index` and `delete` take a `_version`")
                .with_help("Set action=index, or leave the column out."));
        }
        if plan.index.is_none() && exact("_index").is_none() {
            return Err(Error::invalid("no index is named").with_help(
                "End the URL with it, set `table`, or give the rows a column `_index`.",
            ));
        }
        let is_field = |at: &usize| {
            !matches!(all[*at], "_id" | "_source")
                && META.iter().all(|(name, _)| *name != all[*at])
                && plan.flag.as_ref().is_none_or(|flag| flag.column != *at)
                && action != BulkAction::Delete
        };
        let fields: Vec<_> = (0..all.len()).filter(is_field).collect();
        let mapped = if exact("_index").is_some() { &[] } else { mapped };
        plan.place_fields(&fields, mapped, options.new_columns)?;
        Ok(plan)
    }

    fn place_fields(
        &mut self,
        fields: &[usize],
        mapped: &[&str],
        new: Option<NewColumns>,
    ) -> Result<()> {
        let name = |at: usize| self.schema.field(at).name().clone();
        if self.body.is_some() {
            let is_used =
                |at: &usize| self.key.contains(at) || self.meta.iter().any(|it| it.1 == *at);
            return match fields.iter().find(|at| !is_used(at)) {
                Some(at) if new != Some(NewColumns::Ignore) => Err(Error::invalid(format!(
                    "`_source` is the whole document, so the column {:?} would be lost",
                    name(*at)
                ))
                .with_help("Set new_columns=ignore to leave it out.")),
                _ => Ok(()),
            };
        }
        let new = new.filter(|_| !mapped.is_empty()).unwrap_or(NewColumns::Add);
        let index = format!("the index {}", quoted(self.index.as_deref().unwrap_or_default()));
        let matched = match_columns(&self.schema.project(fields)?, mapped, &index, new)?;
        let known = matched.sources.iter().zip(mapped);
        let known = known.filter_map(|(at, name)| Some(((*name).to_owned(), fields[(*at)?])));
        let added = matched.added.iter().map(|at| (name(fields[*at]), fields[*at]));
        self.fields = known.chain(added).collect();
        self.fields.sort_by_key(|(_, at)| *at);
        Ok(())
    }

    /// The item of each row, or why it has none.
    pub(super) fn encode(&self, rows: &RecordBatch) -> Result<Vec<Result<Item>>> {
        let mut misfits = Misfits::default();
        let deleted = self.flag.as_ref().map(|flag| flag.read(rows, &mut misfits)).transpose()?;
        let mut misfits: BTreeMap<_, _> = misfits.into_iter().collect();
        let special = self.key.iter().chain(self.meta.iter().map(|it| &it.1)).chain(&self.body);
        let cells = special.map(|at| Ok((*at, spelled(rows.column(*at))?)));
        let cells: Cells = cells.collect::<Result<_>>()?;

        let (mut fields, mut columns) = (Vec::new(), Vec::new());
        for (name, at) in &self.fields {
            let column = with_base64(rows.column(*at))?;
            fields.push(Field::new(name, column.data_type().clone(), true));
            columns.push(column);
        }
        let count = RecordBatchOptions::new().with_row_count(Some(rows.num_rows()));
        let documents =
            RecordBatch::try_new_with_options(Schema::new(fields).into(), columns, &count)?;
        let mut items = Vec::with_capacity(rows.num_rows());
        for_each_json_row(&documents, |document| {
            let row = items.len();
            let item = match misfits.remove(&row) {
                Some(error) => Err(error),
                None if self.action == BulkAction::Custom => self.custom(&cells, row),
                None if deleted.as_ref().is_some_and(|it| it.value(row)) => {
                    self.usual(BulkAction::Delete, &cells, row, document)
                }
                None => self.usual(self.action, &cells, row, document),
            };
            items.push(item.and_then(|item| self.with_numbers(item, rows)));
        })?;
        Ok(items)
    }

    fn with_numbers(&self, item: Item, rows: &RecordBatch) -> Result<Item> {
        let body = item.body.as_deref().filter(|it| it.contains("NaN") || it.contains("Infinity"));
        let Some(body) = body else { return Ok(item) };
        let mut columns = self.fields.iter().map(|it| it.1).chain(self.body);
        match columns.find(|at| has_no_number(rows.column(*at), item.row, body)) {
            Some(at) => Err(self
                .fault(at, "an index cannot hold NaN or infinity")
                .with_help("Replace it in SQL, as with `nanvl(x, NULL)`, or cast it to text.")),
            None => Ok(item),
        }
    }

    fn fault(&self, column: usize, message: impl Into<String>) -> Error {
        Error::failed(message).at(Place::default().column(self.schema.field(column).name()))
    }

    /// The JSON object that a cell holds, as a struct or as text, on one line.
    fn object_in(&self, cells: &Cells, column: usize, row: usize) -> Result<String> {
        let cell = cells[&column][row].as_deref().unwrap_or("null");
        let json = if cell.starts_with('"') { plain(cell) } else { without_nulls(cell) };
        match serde_json::from_str::<Members>(&json) {
            Ok(_) => Ok(json.trim().replace(['\n', '\r'], " ")),
            Err(_) => Err(self.fault(column, format!("{} is no JSON object", quoted(&json)))),
        }
    }

    fn usual(&self, action: BulkAction, cells: &Cells, row: usize, fields: &str) -> Result<Item> {
        let mut meta = BTreeMap::new();
        let part = |at: &usize| {
            let null = || self.fault(*at, "the key is NULL").with_help("Every row needs its key.");
            cells[at][row].as_deref().ok_or_else(null)
        };
        match &self.key.iter().map(part).collect::<Result<Vec<_>>>()?[..] {
            [] => None,
            [only] => meta.insert("_id", (*only).to_owned()),
            parts => {
                let parts: Value = parts.iter().map(|part| plain(part)).collect();
                meta.insert("_id", parts.to_string())
            }
        };
        for (name, at) in &self.meta {
            let Some(value) = cells[at][row].as_deref() else { continue };
            if matches!(*name, "_index" | "routing") {
                meta.insert(name, value.to_owned());
                continue;
            }
            let number = plain(value).parse::<u64>().ok().filter(|it| i64::try_from(*it).is_ok());
            let number = number.ok_or_else(|| self.fault(*at, format!("{value} is no count")))?;
            meta.insert(name, number.to_string());
            if *name == "version" {
                meta.insert("version_type", "\"external_gte\"".to_owned());
            }
        }
        let document =
            || self.body.map_or(Ok(fields.to_owned()), |at| self.object_in(cells, at, row));
        let (verb, body) = match action {
            BulkAction::Delete => ("delete", None),
            BulkAction::Create => ("create", Some(document()?)),
            BulkAction::Update => ("update", Some(format!("{{\"doc\":{}}}", document()?))),
            BulkAction::Upsert => {
                ("update", Some(format!("{{\"doc\":{},\"doc_as_upsert\":true}}", document()?)))
            }
            _ => ("index", Some(document()?)),
        };
        let overwrites = verb != "create" && (verb != "update" || self.body.is_none());
        Ok(Item { overwrites, ..self.item(row, verb, meta, body)? })
    }

    fn custom(&self, cells: &Cells, row: usize) -> Result<Item> {
        let given: Vec<_> = self.meta.iter().filter(|(_, at)| cells[at][row].is_some()).collect();
        let [&(verb, at)] = given[..] else {
            return Err(Error::failed(
                "a row needs one of `index`, `create`, `update` and `delete`",
            ));
        };
        let line = self.object_in(cells, at, row)?;
        let members: Members = serde_json::from_str(&line).unwrap_or_default();
        let meta = members.iter().filter(|(_, value)| value.get() != "null");
        let meta = meta.map(|(name, value)| (name.as_str(), value.get().to_owned())).collect();
        let body = match (verb, self.body.filter(|at| cells[at][row].is_some())) {
            ("delete", None) => None,
            ("delete", Some(at)) => return Err(self.fault(at, "a `delete` takes no `body`")),
            (_, None) => return Err(self.fault(at, format!("the `{verb}` has no `body`"))),
            (_, Some(at)) => Some(self.object_in(cells, at, row)?),
        };
        self.item(row, verb, meta, body)
    }

    /// `meta` has the members of the action line, as JSON.
    fn item(
        &self,
        row: usize,
        verb: &'static str,
        mut meta: BTreeMap<&str, String>,
        body: Option<String>,
    ) -> Result<Item> {
        let [index, id, routing] =
            ["_index", "_id", "routing"].map(|it| meta.get(it).map(|it| plain(it)));
        let index = index.or_else(|| self.index.clone()).ok_or_else(|| {
            Error::failed("the row names no index").with_help("Set `table` for such rows.")
        })?;
        check_index(&index)?;
        let key = id.as_ref().map(|id| FixedState::default().hash_one((&index, id)));
        let id = match id {
            Some(id) if id.is_empty() || id.len() > ID_BYTES => {
                let message = format!("the `_id` has {} bytes, not 1 to {ID_BYTES}", id.len());
                let error = self.key.first().map(|at| self.fault(*at, &*message));
                return Err(error.unwrap_or_else(|| Error::failed(message)));
            }
            Some(id) => id,
            None if matches!(verb, "update" | "delete") => {
                return Err(Error::failed(format!("the `{verb}` has no `_id`")));
            }
            None => format!("{}{:012x}", self.stem, self.made.fetch_add(1, Relaxed)),
        };
        for (name, text) in
            [("_index", Some(index.clone())), ("_id", Some(id)), ("routing", routing)]
        {
            meta.extend(text.map(|text| (name, Value::from(text).to_string())));
        }
        let head = format!("{{\"{verb}\":{}}}", object(meta));
        Ok(Item { row, index, key, verb, head, body, overwrites: false })
    }
}

/// Refuses a name that, in a URL, would mean other indexes or another call.
pub(super) fn check_index(name: &str) -> Result<()> {
    if matches!(name, "" | "." | "..") || name.starts_with(['_', '-']) || name.contains(['*', ','])
    {
        return Err(Error::failed(format!("{} is not the name of one index", quoted(name)))
            .with_help("A name has no `*` or `,`, and starts with neither `_` nor `-`."));
    }
    Ok(())
}
