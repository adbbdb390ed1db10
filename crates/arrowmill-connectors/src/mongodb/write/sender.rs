//! Sending commands, and finding out what became of each row.

use std::collections::{BTreeMap, HashSet};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use arrow::array::UInt64Array;
use arrow::compute::take_record_batch;
use arrowmill_core::{Rows, SinkContext};
use arrowmill_formats::{Error, Result};
use futures::TryStreamExt;
use mongodb::Collection;
use mongodb::bson::spec::ElementType as Tag;
use mongodb::bson::{Bson, Document, RawBsonRef, RawDocument, RawDocumentBuf, doc};
use mongodb::error::ErrorKind;
use serde_json::json;

use super::catalog::Target;
use super::encode::{enclose, head, index_name, nest};
use super::lanes::{Command, Statement, fingerprint, first_value};
use super::plan::{ID, Plan};
use super::statements::Verb;
use crate::Retry;
use crate::mongodb::MongoMode;
use crate::mongodb::connect::Trouble;
use crate::mongodb::json::{self, Style, malformed};
use crate::retry::{Fault, pause};

const DUPLICATE_KEY: i64 = 11000;
/// Elections, shutdowns, network faults inside a cluster, write conflicts and throttling.
const PASSING: &[i64] = &[
    6, 7, 89, 91, 112, 134, 189, 262, 358, 365, 402, 406, 407, 412, 433, 449, 450, 453, 462, 9001,
    10058, 10107, 11600, 11602, 13435, 13436, 16500, 91331, 10045600,
];
/// Faults of the server, a shard or the user's rights, which an item may carry but no row has
/// caused. The server's `error_codes.yml` names them.
const NOT_A_ROWS: &[i64] = &[
    1, 8, 13, 24, 26, 50, 64, 70, 79, 82, 83, 90, 100, 133, 146, 150, 175, 202, 215, 249, 355, 371,
    8000, 11601, 13388, 14031, 46841, 56846,
];
/// How many keys one query looks for.
const KEYS_A_QUERY: usize = 500;

/// What all lanes of a load share.
pub(super) struct Courier {
    pub(super) plan: Plan,
    pub(super) target: Target,
    pub(super) retry: Retry,
    pub(super) context: SinkContext,
    pub(super) accepted: AtomicUsize,
    /// Tells the lanes to send nothing more.
    pub(super) is_halted: AtomicBool,
}

/// A batch and its statements' bytes.
pub(super) struct Parcel {
    pub(super) rows: Rows,
    pub(super) bytes: Vec<u8>,
}

/// What the server made of one command.
struct Outcome {
    reply: Document,
    /// Its code and message for each statement that it refused.
    refused: BTreeMap<usize, (i64, String)>,
    /// Whether an earlier try may have been applied.
    was_in_doubt: bool,
}

impl Parcel {
    fn statement(&self, statement: &Statement) -> Result<&RawDocument> {
        RawDocument::from_bytes(&self.bytes[statement.bytes.clone()]).map_err(malformed)
    }

    fn filter(&self, statement: &Statement) -> Result<Document> {
        let filter = self.statement(statement)?.get_document("q").map_err(malformed)?;
        Document::try_from(filter).map_err(malformed)
    }
}

impl Courier {
    pub(super) async fn deliver(&self, command: &Command, parcel: &Parcel) -> Result<()> {
        let (mut left, mut most) = (&command.statements[..], usize::MAX);
        while !left.is_empty() && !self.is_halted.load(Relaxed) {
            let mut sent = &left[..left.len().min(most)];
            let outcome = self.send(command, sent, parcel).await?;
            // An ordered command ends at its first error. Sending all the rest each time would
            // take quadratic time where there are many.
            if let Some(&first) = outcome.refused.keys().next().filter(|_| command.is_ordered) {
                sent = &sent[..=first];
            }
            (left, most) = (&left[sent.len()..], sent.len() * 2 + 16);
            self.account(command.verb, sent, outcome, parcel).await?;
        }
        Ok(())
    }

    async fn send(
        &self,
        command: &Command,
        sent: &[Statement],
        parcel: &Parcel,
    ) -> Result<Outcome> {
        let (server, mut tries) = (&self.target.server, self.retry.tries());
        let mut was_in_doubt = false;
        loop {
            let body = self.body(command, sent, parcel)?;
            let (error, may_be_applied) =
                match server.attempt(server.database.run_raw_command(body)).await {
                    Ok(reply) => {
                        self.target.check_concern(&reply)?;
                        let refused = self.refusals(&reply, sent.len())?;
                        match refused.values().find(|(code, _)| PASSING.contains(code)) {
                            Some(fault) => (self.interruption(fault), true),
                            None => return Ok(Outcome { reply, refused, was_in_doubt }),
                        }
                    }
                    Err(trouble) => match may_be_applied(&trouble) {
                        Some(may_be_applied) => (server.explain(&trouble), may_be_applied),
                        None => return Err(server.explain(&trouble)),
                    },
                };
            if let Some(why) = self.why_not_again(command.verb).filter(|_| may_be_applied) {
                return Err(error.with_help(format!(
                    "The last {} rows may be stored or not, and are not sent again, as {why}.",
                    sent.len()
                )));
            }
            was_in_doubt |= may_be_applied;
            pause(tries.after(Fault::Passing(error, None))?, &self.context).await?;
        }
    }

    fn why_not_again(&self, verb: Verb) -> Option<&'static str> {
        match verb {
            Verb::Delete => None,
            Verb::Update if !self.plan.is_repeatable => Some("their operators would apply twice"),
            _ if self.plan.mode == MongoMode::Update || self.target.has_unique_key => None,
            _ => Some("no unique index would keep them from doubling"),
        }
    }

    fn body(
        &self,
        command: &Command,
        sent: &[Statement],
        parcel: &Parcel,
    ) -> Result<RawDocumentBuf> {
        let (verb, items) = match command.verb {
            Verb::Insert => ("insert", "documents"),
            Verb::Update => ("update", "updates"),
            Verb::Delete => ("delete", "deletes"),
        };
        let mut start = doc! { verb: &self.target.written, "ordered": command.is_ordered };
        if let Some(concern) = &self.target.write_concern {
            start.insert("writeConcern", concern.clone());
        }
        let start = RawDocumentBuf::try_from(start).map_err(malformed)?.into_bytes();
        let size: usize = sent.iter().map(|it| it.bytes.len() + 8).sum();
        let (mut body, mut digits) = (Vec::with_capacity(size + 1024), [0; 20]);
        enclose(&mut body, |out| {
            out.extend_from_slice(&start[4..start.len() - 1]);
            nest(Tag::Array, items, out, |out| {
                for (index, statement) in sent.iter().enumerate() {
                    head(Tag::EmbeddedDocument, index_name(index, &mut digits), out);
                    out.extend_from_slice(&parcel.bytes[statement.bytes.clone()]);
                }
                Ok(())
            })
        })?;
        RawDocumentBuf::from_bytes(body).map_err(malformed)
    }

    fn refusals(&self, reply: &Document, sent: usize) -> Result<BTreeMap<usize, (i64, String)>> {
        let mut refused = BTreeMap::new();
        let items = reply.get_array("writeErrors").into_iter().flatten();
        for item in items.filter_map(Bson::as_document) {
            // The server leaves out the messages once they pass a megabyte.
            let message = item.get_str("errmsg").ok().filter(|it| !it.is_empty());
            let message = message.unwrap_or("it gave no reason").trim_end_matches('.').to_owned();
            let fault = (number(item, "code").unwrap_or(0), message);
            match number(item, "index").and_then(|it| usize::try_from(it).ok()) {
                Some(index) if index < sent && !NOT_A_ROWS.contains(&fault.0) => {
                    refused.insert(index, fault);
                }
                _ => return Err(self.interruption(&fault)),
            }
        }
        Ok(refused)
    }

    fn interruption(&self, (code, message): &(i64, String)) -> Error {
        let server = &self.target.server;
        server.failure(format!("could not write to {}: {message} (code {code})", server.name()))
    }

    /// Rejects the rows that were not stored, and hands back the others.
    async fn account(
        &self,
        verb: Verb,
        sent: &[Statement],
        outcome: Outcome,
        parcel: &Parcel,
    ) -> Result<()> {
        let Outcome { reply, refused, was_in_doubt } = outcome;
        let done = number(&reply, "n").and_then(|it| usize::try_from(it).ok()).unwrap_or(0);
        let short = (sent.len() - refused.len()).saturating_sub(done);
        let mut bad = BTreeMap::new();
        for (index, (code, message)) in refused {
            let may_be_ours = was_in_doubt && verb == Verb::Insert && code == DUPLICATE_KEY;
            if !(may_be_ours && self.is_stored(parcel.statement(&sent[index])?).await?) {
                let error =
                    Error::failed(format!("MongoDB refused the row: {message} (code {code})"));
                bad.insert(sent[index].row, error);
            }
        }
        let mut taken: Vec<_> = sent.iter().filter(|it| !bad.contains_key(&it.row)).collect();
        if short > 0 && verb != Verb::Delete {
            let unmatched = match self.plan.mode {
                MongoMode::Update => self.unmatched(&taken, short, parcel).await?,
                _ => Vec::new(),
            };
            if unmatched.len() != short {
                return Err(self.target.server.failure(format!(
                    "did not apply {short} of {} rows, and it cannot be told which",
                    taken.len()
                )));
            }
            let error = Error::failed("no document has the row's key")
                .with_help("To insert such rows, use mode=upsert.");
            bad.extend(unmatched.into_iter().map(|row| (row, error.clone())));
            taken.retain(|it| !bad.contains_key(&it.row));
        }
        self.accepted.fetch_add(taken.len(), Relaxed);
        if self.context.wants_results() && !taken.is_empty() && self.plan.mode != MongoMode::Replace
        {
            self.hand_back(verb, &taken, &reply, parcel).await?;
        }
        for (row, error) in bad {
            self.context.refuse(parcel.rows.bad_row(row, error)).await?;
        }
        Ok(())
    }

    async fn hand_back(
        &self,
        verb: Verb,
        taken: &[&Statement],
        reply: &Document,
        parcel: &Parcel,
    ) -> Result<()> {
        let count = |name| number(reply, name).unwrap_or(0);
        let answer = match verb {
            Verb::Insert => {
                let id = |statement: &&Statement| {
                    let mut text = String::new();
                    let id = first_value(parcel.statement(statement)?).unwrap_or(RawBsonRef::Null);
                    json::write(id, Style::Relaxed, &mut text)?;
                    serde_json::from_str::<serde_json::Value>(&text).map_err(malformed)
                };
                let ids = taken.iter().map(id).collect::<Result<Vec<_>>>()?;
                json!({ "inserted": taken.len(), "ids": ids })
            }
            Verb::Update => {
                let upserted = reply.get_array("upserted").map_or(0, Vec::len) as i64;
                let (matched, modified) = (count("n") - upserted, count("nModified"));
                json!({ "matched": matched, "modified": modified, "upserted": upserted })
            }
            Verb::Delete => json!({ "deleted": count("n") }),
        };
        let rows = UInt64Array::from_iter_values(taken.iter().map(|it| it.row as u64));
        self.context.hand_back(&take_record_batch(parcel.rows.batch(), &rows)?, || answer).await;
        Ok(())
    }

    /// The collection as its primary has it, whatever the URL prefers for reading.
    fn written(&self) -> Collection<RawDocumentBuf> {
        let mut options = mongodb::options::CollectionOptions::default();
        options.selection_criteria = Some(mongodb::options::ReadPreference::Primary.into());
        options.read_concern = Some(mongodb::options::ReadConcern::local());
        self.target.server.database.collection_with_options(&self.target.written, options)
    }

    async fn is_stored(&self, document: &RawDocument) -> Result<bool> {
        let id = Bson::try_from(first_value(document).unwrap_or(RawBsonRef::Null));
        let filter = doc! { ID: { "$eq": id.map_err(malformed)? } };
        let stored = self.target.server.ask(self.written().find_one(filter)).await?;
        Ok(stored.is_some_and(|stored| stored.as_bytes() == document.as_bytes()))
    }

    /// The rows whose key no document has. The server's reply says only that there are `count`.
    async fn unmatched(
        &self,
        statements: &[&Statement],
        count: usize,
        parcel: &Parcel,
    ) -> Result<Vec<usize>> {
        if count == statements.len() {
            return Ok(statements.iter().map(|it| it.row).collect());
        }
        let (server, collection) = (&self.target.server, self.written());
        let key: Document =
            self.plan.key_names().map(|it| (it.to_owned(), Bson::Int32(1))).collect();
        let mut unmatched = Vec::new();
        for some in statements.chunks(KEYS_A_QUERY) {
            let filters = some.iter().map(|it| parcel.filter(it)).collect::<Result<Vec<_>>>()?;
            let find = collection.find(doc! { "$or": filters }).projection(key.clone());
            let (mut documents, mut found) = (server.ask(find).await?, HashSet::new());
            while let Some(document) = server.ask(documents.try_next()).await? {
                let values = self.plan.key_names().filter_map(|name| document.get(name).ok()?);
                found.insert(fingerprint(values));
            }
            unmatched.extend(some.iter().filter(|it| !found.contains(&it.key)).map(|it| it.row));
        }
        // Fingerprints know nothing of collations or arrays, and can collide.
        if unmatched.len() != count {
            unmatched.clear();
            for statement in statements {
                let find = collection.find_one(parcel.filter(statement)?).projection(key.clone());
                if server.ask(find).await?.is_none() {
                    unmatched.push(statement.row);
                }
            }
        }
        Ok(unmatched)
    }
}

/// For a fault that may pass: whether the server may have applied the command.
fn may_be_applied(trouble: &Trouble) -> Option<bool> {
    // A silent server may still be at work, and would race a second try.
    let Trouble::Driver(error) = trouble else { return None };
    match &*error.kind {
        ErrorKind::ServerSelection { .. } | ErrorKind::ConnectionPoolCleared { .. } => Some(false),
        ErrorKind::Io(_) => Some(true),
        ErrorKind::Command(refusal) if PASSING.contains(&refusal.code.into()) => {
            Some(!error.contains_label("NoWritesPerformed"))
        }
        _ => None,
    }
}

fn number(document: &Document, name: &str) -> Option<i64> {
    match *document.get(name)? {
        Bson::Int32(number) => Some(number.into()),
        Bson::Int64(number) => Some(number),
        Bson::Double(number) => Some(number as i64),
        _ => None,
    }
}
