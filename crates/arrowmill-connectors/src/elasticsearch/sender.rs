//! Sending items until each is done or refused, with the rows of one key in order.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use arrow::array::UInt64Array;
use arrow::compute::take_record_batch;
use arrowmill_core::{Rows, SinkContext};
use arrowmill_formats::{Error, Result};
use serde::Deserialize;
use serde_json::{Value, json};

use super::connect::{Cluster, Miss};
use super::hits::reason;
use super::plan::Item;
use crate::http::HttpMethod;
use crate::retry::{Fault, pause};

/// A busy cluster gets more tries by default than one that does not answer.
const BUSY_ATTEMPTS: usize = 10;

/// What the requests of one load share.
pub(super) struct Courier {
    pub(super) cluster: Arc<Cluster>,
    pub(super) pipeline: Option<String>,
    /// The most bytes in a request. It falls when the server finds one too large.
    pub(super) most_bytes: AtomicUsize,
    /// Whether the user wrote the action lines, of which one can spoil a request.
    pub(super) is_custom: bool,
    pub(super) accepted: AtomicU64,
    pub(super) context: SinkContext,
}

#[derive(Deserialize)]
struct Answer<T> {
    items: Vec<T>,
}

/// An item's reply is an object with its verb as the one key.
#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Reply {
    #[serde(alias = "create", alias = "update", alias = "delete")]
    Index { status: u16, error: Option<Value> },
}

/// What a reply leaves to do.
struct Rest {
    busy: Vec<Item>,
    cause: Option<Error>,
}

impl Courier {
    pub(super) async fn deliver(&self, rows: &Rows, mut items: Vec<Item>) -> Result<()> {
        let retry = self.cluster.client.retry;
        let fresh = || (retry.tries(), retry.or_attempts(BUSY_ATTEMPTS).tries());
        let (mut tries, mut busy_tries) = fresh();
        let (mut most_items, mut in_doubt) = (usize::MAX, HashSet::new());
        while !items.is_empty() {
            let (mut wave, later) = next_wave(items, most_items, self.most_bytes.load(Relaxed));
            let (count, place) = (wave.len(), rows.place(wave.first().map_or(0, |it| it.row)));
            let wait = match self.send(&wave).await {
                Ok(body) => {
                    let rest = self.take_in(rows, wave, &body, &in_doubt).await?;
                    wave = rest.busy;
                    most_items = most_items.saturating_mul(2);
                    if wave.len() < count {
                        (tries, busy_tries) = fresh();
                    }
                    rest.cause.map(|cause| busy_tries.after(Fault::Passing(cause, None)))
                }
                Err(miss)
                    if miss.status == Some(413) || (miss.status == Some(400) && self.is_custom) =>
                {
                    if let [only] = &wave[..] {
                        let error =
                            miss.into_error().with_help("Mend the row, or make it smaller.");
                        self.context.refuse(rows.bad_row(only.row, error)).await?;
                        wave.clear();
                    } else if miss.status == Some(413) {
                        let bytes: usize = wave.iter().map(Item::bytes).sum();
                        self.most_bytes.fetch_min(bytes / 2, Relaxed);
                    } else {
                        most_items = count / 2;
                    }
                    None
                }
                Err(Miss { status: Some(429), fault }) => Some(busy_tries.after(fault)),
                Err(Miss { fault: Fault::Passing(error, _), .. })
                    if wave.iter().any(Item::has_script) =>
                {
                    let help = "The request may have been carried out, and a script must not run \
                                twice, so it is not sent again. Look at the documents first.";
                    Some(Err(error.with_help(help)))
                }
                Err(miss) => {
                    in_doubt.extend(wave.iter().map(|item| item.row));
                    Some(tries.after(miss.fault))
                }
            };
            if let Some(wait) = wait {
                pause(wait.map_err(|error| error.at(place))?, &self.context).await?;
            }
            items = wave;
            items.extend(later);
            items.sort_by_key(|item| item.row);
        }
        Ok(())
    }

    async fn send(&self, wave: &[Item]) -> Result<Vec<u8>, Miss> {
        let mut body = String::with_capacity(wave.iter().map(Item::bytes).sum());
        for line in wave.iter().flat_map(|item| std::iter::once(&item.head).chain(&item.body)) {
            body.extend([line.as_str(), "\n"]);
        }
        let mut request = self.cluster.request(HttpMethod::Post, &["_bulk"]);
        if let Some(pipeline) = &self.pipeline {
            request = request.with_query("pipeline", pipeline);
        }
        let request = request.with_header("content-type", "application/x-ndjson")?.with_body(body);
        self.cluster.call(&request).await
    }

    async fn take_in(
        &self,
        rows: &Rows,
        wave: Vec<Item>,
        body: &[u8],
        in_doubt: &HashSet<usize>,
    ) -> Result<Rest> {
        let answer = serde_json::from_slice::<Answer<Reply>>(body);
        let replies = answer.map_err(|error| self.cluster.garbled(error))?.items;
        if replies.len() != wave.len() {
            let (sent, told) = (wave.len(), replies.len());
            return Err(self.cluster.garbled(format!("it tells of {told} of {sent} items")));
        }
        let mut rest = Rest { busy: Vec::new(), cause: None };
        let (mut written, mut refused, mut overwritten) = (Vec::new(), Vec::new(), HashSet::new());
        // Backwards, so that an item knows whether a later one of its key has got through.
        for (at, (item, Reply::Index { status, error })) in
            wave.into_iter().zip(replies).enumerate().rev()
        {
            let is_doubted = status == 409 && in_doubt.contains(&item.row);
            let is_absent = status == 404 && item.verb == "delete" && error.is_none();
            let said = || error.as_ref().map_or(format!("status {status}"), reason);
            if (status < 300 && error.is_none()) || is_absent || (is_doubted && item.key.is_none())
            {
                overwritten.extend(item.key);
                written.push((item.row as u64, Some(at)));
            } else if !matches!(status, 429 | 502..=504) {
                let error =
                    Error::failed(format!("{} refused the row: {}", self.cluster.name(), said()));
                let help = "The answer to an earlier try was lost, so this very row may be there.";
                refused.push((item.row, if is_doubted { error.with_help(help) } else { error }));
            } else if item.key.is_some_and(|key| overwritten.contains(&key)) {
                written.push((item.row as u64, None));
            } else {
                let busy =
                    || Error::failed(format!("{} is too busy: {}", self.cluster.name(), said()));
                rest.cause.get_or_insert_with(|| busy().with_help("Lower `concurrency`."));
                rest.busy.push(item);
            }
        }
        written.reverse();
        self.accepted.fetch_add(written.len() as u64, Relaxed);
        if self.context.wants_results() && !written.is_empty() {
            let all = serde_json::from_slice::<Answer<Value>>(body)
                .map(|it| it.items)
                .unwrap_or_default();
            let items: Vec<_> =
                written.iter().map(|(_, at)| at.and_then(|at| all.get(at))).collect();
            let indices = UInt64Array::from_iter_values(written.iter().map(|(row, _)| *row));
            let batch = take_record_batch(rows.batch(), &indices)?;
            self.context.hand_back(&batch, || json!({ "items": items })).await;
        }
        for (row, error) in refused.into_iter().rev() {
            self.context.refuse(rows.bad_row(row, error)).await?;
        }
        Ok(rest)
    }
}

/// The items for the next request, of which there is at least one, and the others.
///
/// The server may refuse any item for load and take the next. So two of one key go together only if
/// the second makes the first needless.
fn next_wave(items: Vec<Item>, most_items: usize, most_bytes: usize) -> (Vec<Item>, Vec<Item>) {
    let (mut wave, mut later, mut bytes) = (Vec::<Item>::new(), Vec::new(), 0);
    // Where each key's first item is in the wave, or none once one of its items has to wait.
    let mut firsts = HashMap::<u64, Option<usize>>::new();
    let mut items = items.into_iter();
    for item in items.by_ref() {
        if !wave.is_empty() && (wave.len() >= most_items || bytes + item.bytes() > most_bytes) {
            later.push(item);
            break;
        }
        if let Some(key) = item.key {
            let first = firsts.entry(key).or_insert(Some(wave.len()));
            let follows = |first: &Item| item.overwrites && first.head == item.head;
            if !first.is_some_and(|at| wave.get(at).is_none_or(follows)) {
                *first = None;
                later.push(item);
                continue;
            }
        }
        bytes += item.bytes();
        wave.push(item);
    }
    later.extend(items);
    (wave, later)
}
