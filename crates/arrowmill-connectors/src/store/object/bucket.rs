//! Blocking calls to one bucket.
//!
//! Requests run on threads of their own, so a caller may block any thread, even the only one of its
//! runtime, and read-ahead goes on while the compute threads are busy.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use arrowmill_core::Context;
use arrowmill_formats::{Error, Place, Result};
use bytes::Bytes;
use futures::future::{BoxFuture, FutureExt};
use object_store::list::{PaginatedListOptions, PaginatedListResult};
use object_store::path::Path;
use object_store::{
    Attribute, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, PutOptions, UpdateVersion,
};
use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio_util::task::AbortOnDropHandle;
use uuid::Uuid;

use super::cache::Cache;
use super::connect::Client;
use super::refusal::{DENIED, explain, if_there};
use crate::files::stopped;
use crate::store::Remote;

/// How long a call may go on once the run is stopping.
pub(super) const BRIEFLY: Duration = Duration::from_secs(1);
/// The same, for a call that publishes or cleans up.
pub(super) const TO_ITS_END: Duration = Duration::from_secs(10);
const LOOK_FOR_STOP: Duration = Duration::from_millis(50);
/// The metadata by which a write whose answer was lost knows its own object.
pub(super) const MARK: Attribute = Attribute::Metadata(std::borrow::Cow::Borrowed("arrowmill"));

pub(super) type Answer<T> = object_store::Result<T>;

/// A bucket, tied to a run. Errors have the place and the next step.
#[derive(Debug)]
pub(crate) struct Bucket {
    top: Remote,
    pub(super) client: Arc<Client>,
    pub(super) context: Context,
    pub(super) cache: Cache,
    /// A server that let a stopping run down is not waited for at length again.
    is_silent: AtomicBool,
    /// Whether reads go on when the context's attempt has ended.
    is_lasting: bool,
}

/// A request under way. Dropping it calls it off.
pub(super) struct Call<T> {
    key: String,
    answer: Receiver<Answer<T>>,
    _task: AbortOnDropHandle<()>,
}

/// What must be at a key for a put to go through.
#[derive(Debug, Clone)]
pub(crate) enum Condition {
    Any,
    Absent,
    Unchanged(ObjectMeta),
}

/// Connections outlast the steps of a run.
#[derive(Default)]
struct Clients(Mutex<HashMap<String, Arc<Client>>>);

fn runtime() -> Result<&'static Handle> {
    static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
        let threads = std::thread::available_parallelism().map_or(1, |it| it.get().min(4));
        let mut builder = Builder::new_multi_thread();
        builder.worker_threads(threads).thread_name("arrowmill-cloud").enable_all().build()
    });
    let runtime = RUNTIME.as_ref().map(Runtime::handle);
    runtime.map_err(|error| Error::failed(format!("no thread could be started: {error}")))
}

impl Bucket {
    /// The bucket that holds `remote`. This reads settings, and sends nothing.
    pub(crate) fn open(remote: &Remote, context: &Context) -> Result<Arc<Self>> {
        Self::new(remote, context).map(Arc::new)
    }

    /// The same for all the tasks of an executor, of which `context` serves only the first.
    pub(crate) fn open_lasting(remote: &Remote, context: &Context) -> Result<Arc<Self>> {
        Ok(Arc::new(Self { is_lasting: true, ..Self::new(remote, context)? }))
    }

    fn new(remote: &Remote, context: &Context) -> Result<Self> {
        let (top, clients) = (remote.with_key(""), context.kept::<Clients>());
        let mut clients = clients.0.lock();
        let client = match clients.get(&top.identity()) {
            Some(client) => Arc::clone(client),
            None => {
                let client = Client::new(&top, runtime()?);
                Arc::new(client.map_err(|error| error.at(Place::file(remote.to_string())))?)
            }
        };
        clients.insert(top.identity(), Arc::clone(&client));
        let (context, cache) = (context.clone(), Cache::default());
        Ok(Self { top, client, context, cache, is_silent: false.into(), is_lasting: false })
    }

    /// Whether `error` is the store's refusal of these credentials.
    pub(crate) fn is_denial(error: &Error) -> bool {
        error.message().starts_with(DENIED)
    }

    /// A key's URL, for messages.
    pub(crate) fn name_of(&self, key: &str) -> String {
        format!("{}{key}", self.top)
    }

    /// Starts a request about `key`.
    pub(super) fn start<T: Send + 'static>(
        &self,
        key: &str,
        request: impl FnOnce(Arc<dyn ObjectStore>, Path) -> BoxFuture<'static, Answer<T>>,
    ) -> Call<T> {
        let request = Path::parse(key).map(|path| request(Arc::clone(&self.client.store), path));
        let (client, (sender, answer)) = (Arc::clone(&self.client), mpsc::sync_channel(1));
        let task = self.client.runtime.spawn(async move {
            let answer = async { client.signed_in().await.and(Ok(request?))?.await };
            drop(sender.send(answer.await));
        });
        Call { key: key.to_owned(), answer, _task: AbortOnDropHandle::new(task) }
    }

    pub(super) fn wait<T>(&self, call: &Call<T>, grace: Duration) -> Result<T> {
        let mut stopping_since = None;
        loop {
            match call.answer.recv_timeout(LOOK_FOR_STOP) {
                Ok(Ok(answer)) => return Ok(answer),
                Ok(Err(error)) => {
                    let error = explain(&error, &self.top, &self.client.endpoint);
                    return Err(error.at(Place::file(self.name_of(&call.key))));
                }
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(Error::failed("the store's answer could not be understood")
                        .at(Place::file(self.name_of(&call.key))));
                }
                Err(RecvTimeoutError::Timeout)
                    if !self.is_lasting && self.context.is_stopping() =>
                {
                    let waited = stopping_since.get_or_insert_with(Instant::now).elapsed();
                    if waited > grace || self.is_silent.load(Relaxed) {
                        self.is_silent.fetch_or(grace == TO_ITS_END, Relaxed);
                        return Err(stopped());
                    }
                }
                Err(RecvTimeoutError::Timeout) => {}
            }
        }
    }

    pub(super) fn call<T: Send + 'static>(
        &self,
        key: &str,
        grace: Duration,
        request: impl FnOnce(Arc<dyn ObjectStore>, Path) -> BoxFuture<'static, Answer<T>>,
    ) -> Result<T> {
        self.wait(&self.start(key, request), grace)
    }

    /// What is known of the object at `key`, if there is one.
    pub(crate) fn head(&self, key: &str) -> Result<Option<ObjectMeta>> {
        self.call(key, TO_ITS_END, |store, path| {
            async move { if_there(store.head(&path).await) }.boxed()
        })
    }

    fn page(
        &self,
        prefix: &str,
        options: PaginatedListOptions,
        grace: Duration,
    ) -> Result<PaginatedListResult> {
        let (lister, owned) = (Arc::clone(&self.client.lister), prefix.to_owned());
        let page = async move {
            lister.list_paginated(Some(owned.as_str()).filter(|it| !it.is_empty()), options).await
        };
        let mut call = self.start("", |_, _| page.boxed());
        prefix.clone_into(&mut call.key);
        self.wait(&call, grace)
    }

    fn pages(
        &self,
        prefix: &str,
        is_shallow: bool,
        grace: Duration,
    ) -> Result<(Vec<ObjectMeta>, Vec<Path>)> {
        let (mut objects, mut folders, mut page_token) = (Vec::new(), Vec::new(), None);
        loop {
            let delimiter = is_shallow.then_some("/".into());
            let options = PaginatedListOptions { delimiter, page_token, ..Default::default() };
            let page = self.page(prefix, options, grace)?;
            // The folder's own marker has lost its slash.
            let inside = |it: &ObjectMeta| it.location.as_ref().starts_with(prefix);
            objects.extend(page.result.objects.into_iter().filter(inside));
            folders.extend(page.result.common_prefixes);
            page_token = page.page_token.filter(|token| !token.is_empty());
            match page_token {
                None => return Ok((objects, folders)),
                Some(_) if grace == BRIEFLY && self.context.is_stopping() => return Err(stopped()),
                Some(_) => {}
            }
        }
    }

    /// Every object whose key starts with `prefix`, without those that only stand for a folder.
    pub(crate) fn list(&self, prefix: &str) -> Result<Vec<ObjectMeta>> {
        let (objects, _) = self.pages(prefix, false, BRIEFLY)?;
        let keys = objects.iter().map(|object| object.location.as_ref());
        let folders: HashSet<_> =
            keys.flat_map(|key| key.match_indices('/').map(|(at, _)| &key[..at])).collect();
        let mut files = Vec::with_capacity(objects.len());
        for object in &objects {
            let key = object.location.as_ref();
            // A listing spells the marker `empty/` just as it spells an empty file.
            let is_marker = object.size == 0
                && (folders.contains(key)
                    || key.ends_with("_$folder$")
                    || object.location.extension().is_none()
                        && !key.ends_with("_SUCCESS")
                        && self.head(key)?.is_none());
            files.extend((!is_marker).then(|| object.clone()));
        }
        Ok(files)
    }

    /// Every key that starts with `prefix`, even if the run is stopping.
    pub(super) fn keys(&self, prefix: &str) -> Result<Vec<Path>> {
        let (objects, _) = self.pages(prefix, false, TO_ITS_END)?;
        Ok(objects.into_iter().map(|object| object.location).collect())
    }

    /// The names of the objects and folders right beneath `prefix`, which is empty or ends in `/`.
    pub(crate) fn names(&self, prefix: &str) -> Result<Vec<String>> {
        let (objects, folders) = self.pages(prefix, true, BRIEFLY)?;
        let paths = objects.into_iter().map(|object| object.location).chain(folders);
        let mut names: Vec<_> = paths.filter_map(|it| it.filename().map(str::to_owned)).collect();
        names.sort_unstable();
        names.dedup();
        Ok(names)
    }

    /// Whether any key starts with `prefix`.
    pub(crate) fn holds(&self, prefix: &str) -> Result<bool> {
        let mut page_token = None;
        loop {
            let max_keys = Some(2);
            let options = PaginatedListOptions { max_keys, page_token, ..Default::default() };
            let page = self.page(prefix, options, BRIEFLY)?;
            page_token = page.page_token.filter(|token| !token.is_empty());
            if !page.result.objects.is_empty() || page_token.is_none() {
                return Ok(!page.result.objects.is_empty());
            }
        }
    }

    /// Whether the folder that `prefix` stands for is a Delta table.
    pub(crate) fn has_delta_log(&self, prefix: &str) -> Result<bool> {
        self.holds(&format!("{prefix}_delta_log/"))
    }

    /// The Delta table in one of whose folders `key` lies. Credentials are often good for only a
    /// part of a bucket, so a folder that cannot be listed ends the search.
    pub(crate) fn delta_table_above(&self, key: &str) -> Option<String> {
        let prefixes = key.rmatch_indices('/').map(|(at, _)| &key[..=at]).chain([""]);
        let mut tables = prefixes.map_while(|it| Some((it, self.has_delta_log(it).ok()?)));
        tables.find(|(_, is_table)| *is_table).map(|(prefix, _)| self.name_of(prefix))
    }

    /// Writes an object in one request, and says whether `condition` held.
    pub(super) fn put(&self, key: &str, content: Bytes, condition: &Condition) -> Result<bool> {
        let mode = match condition {
            Condition::Any => PutMode::Overwrite,
            Condition::Absent => PutMode::Create,
            Condition::Unchanged(old) => PutMode::Update(UpdateVersion {
                e_tag: old.e_tag.clone(),
                version: old.version.clone(),
            }),
        };
        self.call(key, TO_ITS_END, |store, path| put(store, path, content, mode).boxed())
    }
}

/// A put whose answer was lost is sent again, and is then refused because of its own first try.
async fn put(
    store: Arc<dyn ObjectStore>,
    path: Path,
    content: Bytes,
    mode: PutMode,
) -> Answer<bool> {
    use object_store::Error::{AlreadyExists, Precondition};
    const TRIES: u32 = 5;
    let mark = Uuid::new_v4().simple().to_string();
    let mut options = PutOptions::from(mode);
    if options.mode != PutMode::Overwrite {
        options.attributes.insert(MARK, mark.clone().into());
    }
    let mut tries = 1;
    loop {
        let refusal = match store.put_opts(&path, content.clone().into(), options.clone()).await {
            Err(refusal @ (AlreadyExists { .. } | Precondition { .. }))
                if options.mode != PutMode::Overwrite =>
            {
                refusal
            }
            other => return other.map(|_| true),
        };
        match if_there(store.get(&path).await)? {
            Some(there) => {
                return Ok(match there.attributes.get(&MARK) {
                    Some(theirs) => theirs.as_ref() == mark,
                    // Some stores keep no metadata.
                    None => {
                        there.meta.size == content.len() as u64 && there.bytes().await? == content
                    }
                });
            }
            None if options.mode != PutMode::Create => return Ok(false),
            None if tries == TRIES => return Err(refusal),
            // S3 also refuses a put that meets another one, which may yet fail.
            None => tokio::time::sleep(Duration::from_millis(100) * tries).await,
        }
        tries += 1;
    }
}
