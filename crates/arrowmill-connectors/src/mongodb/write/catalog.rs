//! The collection that a load writes: what it is like, and making or replacing it.

use std::num::NonZeroUsize;
use std::sync::Arc;

use arrowmill_formats::{Error, Notice, Place, Result};
use futures::TryStreamExt;
use mongodb::bson::{Bson, Document, doc, serialize_to_document};
use mongodb::options::Acknowledgment;

use super::plan::{ID, Plan};
use crate::mongodb::connect::Server;
use crate::mongodb::{MongoMode, MongoSinkOptions};

const LANES: usize = 4;
/// Few enough that the errors of all fit in a reply, and that a command is soon over.
const MOST_STATEMENTS: usize = 10_000;
const USUAL_DOCUMENT_BYTES: usize = 16 << 20;

#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub(super) lanes: usize,
    pub(super) statements: usize,
    pub(super) document_bytes: usize,
    /// Whether keys that are spelled differently may be equal.
    pub(super) is_collated: bool,
}

/// A collection as a load found it.
pub(in crate::mongodb) struct Target {
    pub(super) server: Arc<Server>,
    /// Where the rows go: for a replace, a new collection.
    pub(super) written: String,
    pub(super) limits: Limits,
    pub(super) write_concern: Option<Document>,
    /// Whether the server refuses a second document with the same key.
    pub(super) has_unique_key: bool,
    /// What it was created with, if it exists.
    options: Option<Document>,
    indexes: Vec<Document>,
}

impl Target {
    /// Looks at the collection, and changes nothing.
    pub(in crate::mongodb) async fn find(
        server: Arc<Server>,
        plan: &Plan,
        options: &MongoSinkOptions,
    ) -> Result<Self> {
        let name = server.collection.name().to_owned();
        let listing = doc! { "listCollections": 1, "filter": { "name": &name } };
        let found = list(&server, listing).await?.pop();
        let kind = found.as_ref().and_then(|it| it.get_str("type").ok()).unwrap_or("collection");
        let is_sharded = server.hello.get_str("msg").is_ok_and(|it| it == "isdbgrid");
        if kind == "view" {
            return Err(server.failure(format!("cannot write to the view {}", server.name())));
        }
        if plan.mode == MongoMode::Replace && (is_sharded || kind != "collection") {
            let what = if is_sharded { "in a sharded cluster" } else { "that is a time series" };
            return Err(Error::invalid(format!("mode=replace cannot keep a collection {what}"))
                .with_help("Use mode=upsert, or empty the collection and append.")
                .under("mode"));
        }
        if plan.mode == MongoMode::Update && found.is_none() {
            return Err(server
                .failure(format!("has no collection {} to update", server.name()))
                .with_help("Check `table`, or use mode=upsert."));
        }
        let indexes = match found.is_some() && plan.mode != MongoMode::Append {
            true => list(&server, doc! { "listIndexes": &name }).await?,
            false => Vec::new(),
        };
        let is_unique_key = |index: &Document| {
            index.get_bool("unique").unwrap_or(false)
                && !index.contains_key("partialFilterExpression")
                && indexed(index).all(|field| plan.key_names().any(|key| key == field))
        };
        let has_unique_key = match plan.is_keyed() {
            true => found.is_none() || has_id(plan) || indexes.iter().any(is_unique_key),
            false => kind == "collection",
        };
        let created = found.map(|it| it.get_document("options").cloned().unwrap_or_default());
        let limit = |name| server.hello.get_i32(name).ok().and_then(|it| usize::try_from(it).ok());
        let limits = Limits {
            lanes: options.concurrency.map_or(LANES, NonZeroUsize::get),
            statements: limit("maxWriteBatchSize").unwrap_or(1000).min(MOST_STATEMENTS),
            document_bytes: limit("maxBsonObjectSize").unwrap_or(USUAL_DOCUMENT_BYTES),
            is_collated: created.as_ref().is_some_and(|it| it.contains_key("collation")),
        };
        let written = match plan.mode {
            MongoMode::Replace => format!("arrowmill-staged-{}", uuid::Uuid::new_v4().simple()),
            _ => name,
        };
        let write_concern = write_concern(&server)?;
        Ok(Self {
            server,
            written,
            limits,
            write_concern,
            has_unique_key,
            options: created,
            indexes,
        })
    }

    /// A warning if finding each key would read the whole collection.
    pub(in crate::mongodb) fn notice(&self, plan: &Plan) -> Option<Notice> {
        let leads = |field: &str| plan.key_names().any(|key| key == field);
        let is_served =
            has_id(plan) || self.indexes.iter().any(|it| indexed(it).take(1).any(leads));
        let message = "no index starts with a column of the key, so the server reads the whole \
                       collection for each row. Create a unique index on the key.";
        (plan.is_keyed() && !plan.key.is_empty() && self.options.is_some() && !is_served)
            .then(|| Notice::new(message, Place::file(self.server.name())))
    }

    /// Creates the collection that is written, unless it is there.
    pub(super) async fn create(&self, plan: &Plan) -> Result<()> {
        if self.options.is_some() && plan.mode != MongoMode::Replace {
            return Ok(());
        }
        let mut create = doc! { "create": &self.written };
        create.extend(self.options.clone().unwrap_or_default());
        if let Err(error) = self.run(self.server.database.name(), create).await {
            // Another writer may have been first.
            let listing = doc! { "listCollections": 1, "filter": { "name": &self.written } };
            if list(&self.server, listing).await.unwrap_or_default().is_empty() {
                return Err(error);
            }
        }
        // Built now, a unique index refuses single rows. Built at the end, it would fail the load.
        let mut indexes = self.indexes.clone();
        indexes
            .retain(|it| it.get_str("name").ok() != Some("_id_") && !it.contains_key("clustered"));
        indexes.iter_mut().for_each(|index| drop(index.remove("ns")));
        if plan.is_keyed() && !plan.key.is_empty() && !has_id(plan) {
            let key: Document =
                plan.key_names().map(|it| (it.to_owned(), Bson::Int32(1))).collect();
            let name = plan.key_names().map(|it| format!("{it}_1")).collect::<Vec<_>>().join("_");
            indexes.push(doc! { "key": key, "name": name, "unique": true });
        }
        if indexes.is_empty() {
            return Ok(());
        }
        let command = doc! { "createIndexes": &self.written, "indexes": indexes };
        self.run(self.server.database.name(), command).await
    }

    /// Puts the new collection in the old one's place.
    pub(super) async fn publish(&self) -> Result<()> {
        let from = format!("{}.{}", self.server.database.name(), self.written);
        let rename =
            doc! { "renameCollection": from, "to": self.server.name(), "dropTarget": true };
        self.run("admin", rename).await.map_err(|error| {
            error.with_help("The collection is either as it was or wholly replaced.")
        })
    }

    /// Drops the new collection of a replace.
    pub(super) async fn discard(&self) -> Result<()> {
        let staged = self.server.database.collection::<Document>(&self.written);
        self.server.ask(staged.drop()).await
    }

    async fn run(&self, database: &str, mut command: Document) -> Result<()> {
        if let Some(concern) = &self.write_concern {
            command.insert("writeConcern", concern.clone());
        }
        let database = self.server.database.client().database(database);
        self.check_concern(&self.server.ask(database.run_command(command)).await?)
    }

    /// Fails if the server did not get as many copies of a write as it was asked for.
    pub(super) fn check_concern(&self, reply: &Document) -> Result<()> {
        let Ok(fault) = reply.get_document("writeConcernError") else { return Ok(()) };
        let cause = fault.get_str("errmsg").unwrap_or_default();
        Err(self.server.failure(format!("could not meet the write concern: {cause}")).with_help(
            "The last rows may be stored or not. Check the replica set and the URL's `w`.",
        ))
    }
}

fn has_id(plan: &Plan) -> bool {
    plan.key_names().any(|name| name == ID)
}

fn indexed(index: &Document) -> impl Iterator<Item = &str> {
    index.get_document("key").into_iter().flat_map(Document::keys).map(String::as_str)
}

async fn list(server: &Server, command: Document) -> Result<Vec<Document>> {
    let cursor = server.ask(server.database.run_cursor_command(command)).await?;
    server.ask(cursor.try_collect()).await
}

/// The URL's write concern, which the driver does not add to a command of ours.
fn write_concern(server: &Server) -> Result<Option<Document>> {
    let Some(concern) = server.database.write_concern() else { return Ok(None) };
    if concern.w == Some(Acknowledgment::Nodes(0)) {
        return Err(Error::invalid("with `w=0` the server would not say which rows it refused")
            .with_help("Take it out of the URL.")
            .under("to"));
    }
    let concern = serialize_to_document(concern).map_err(|it| Error::invalid(it.to_string()))?;
    Ok(Some(concern).filter(|it| !it.is_empty()))
}
