//! Where a client and its tasks meet: it leaves a briefing, and they leave entries.
//!
//! Ballista carries only rows, and counts and rejects cannot ride on rows through a `GROUP BY`. The
//! board schedules nothing and stores nothing on disk. It is on the scheduler because that is the
//! one place which every process can reach.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrowmill::{Error, Result};
use axum::extract::{DefaultBodyLimit, Path, State};
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Json, Router};
use bytes::{Buf, BufMut, Bytes};
use parking_lot::Mutex;
use reqwest::Method;
use tokio::sync::mpsc;
use uuid::Uuid;

use crate::Address;

pub(crate) const SLOTS: &str = "/arrowmill/slots";
const RUNS: &str = "/arrowmill/runs";

/// A client that has not asked for entries for so long is dead, and its tasks are to stop.
const SILENCE: Duration = Duration::from_secs(60);
/// Beyond so many, tasks wait for their client.
const WAITING_ENTRIES: usize = 64;
const LARGEST_BODY: usize = 1 << 30;

#[derive(Clone, Default)]
struct Runs(Arc<Mutex<HashMap<String, Run>>>);

struct Run {
    briefing: Bytes,
    sender: mpsc::Sender<Bytes>,
    receiver: mpsc::Receiver<Bytes>,
    last_asked: Instant,
    is_wanted: bool,
}

/// The scheduler's end.
pub(crate) fn routes() -> Router {
    let runs = Runs::default();
    let swept = runs.clone();
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(SILENCE / 10).await;
            swept.0.lock().retain(|_, run| run.last_asked.elapsed() < SILENCE);
        }
    });
    Router::new()
        .route(&format!("{RUNS}/{{id}}"), get(briefing).put(open).delete(close))
        .route(&format!("{RUNS}/{{id}}/entries"), post(leave).delete(take))
        .route(&format!("{RUNS}/{{id}}/stop"), post(stop))
        .layer(DefaultBodyLimit::max(LARGEST_BODY))
        .with_state(runs)
}

async fn open(State(runs): State<Runs>, Path(id): Path<String>, briefing: Bytes) {
    let (sender, receiver) = mpsc::channel(WAITING_ENTRIES);
    let run = Run { briefing, sender, receiver, last_asked: Instant::now(), is_wanted: true };
    runs.0.lock().entry(id).or_insert(run);
}

async fn close(State(runs): State<Runs>, Path(id): Path<String>) {
    runs.0.lock().remove(&id);
}

async fn stop(State(runs): State<Runs>, Path(id): Path<String>) {
    runs.0.lock().entry(id).and_modify(|run| run.is_wanted = false);
}

async fn briefing(State(runs): State<Runs>, Path(id): Path<String>) -> Result<Bytes, StatusCode> {
    runs.0.lock().get(&id).map(|run| run.briefing.clone()).ok_or(StatusCode::GONE)
}

async fn leave(
    State(runs): State<Runs>,
    Path(id): Path<String>,
    entry: Bytes,
) -> Result<Json<bool>, StatusCode> {
    let run = runs.0.lock().get(&id).map(|run| (run.sender.clone(), run.is_wanted));
    let (sender, is_wanted) = run.ok_or(StatusCode::GONE)?;
    sender.send(entry).await.map(|()| Json(is_wanted)).map_err(|_| StatusCode::GONE)
}

/// Each entry comes after its length.
async fn take(State(runs): State<Runs>, Path(id): Path<String>) -> Result<Vec<u8>, StatusCode> {
    let mut runs = runs.0.lock();
    let run = runs.get_mut(&id).ok_or(StatusCode::GONE)?;
    run.last_asked = Instant::now();
    let mut body = Vec::new();
    for entry in std::iter::from_fn(|| run.receiver.try_recv().ok()).take(WAITING_ENTRIES) {
        body.put_u64(entry.len() as u64);
        body.put(entry);
    }
    Ok(body)
}

/// The other end, for clients and executors.
#[derive(Debug, Clone)]
pub(crate) struct Board {
    http: reqwest::Client,
    scheduler: Address,
}

/// One briefing on the board. Whoever knows its id can read it, so no log shows that.
#[derive(Clone)]
pub(crate) struct Notice {
    board: Board,
    pub(crate) id: String,
}

impl Board {
    pub(crate) fn at(scheduler: &Address) -> Result<Self> {
        // A proxy would see the secrets of a job, and there is no TLS to load certificates for.
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]);
        let http = http.redirect(reqwest::redirect::Policy::none());
        let http = http.connect_timeout(SILENCE / 6).read_timeout(2 * SILENCE).build();
        Ok(Self {
            http: http.map_err(|it| scheduler.unreachable(&it))?,
            scheduler: scheduler.clone(),
        })
    }

    pub(crate) async fn slots(&self) -> Result<Vec<usize>> {
        let answer = self.ask(Method::GET, SLOTS, Vec::new()).await?;
        serde_json::from_slice(&answer).map_err(|_| self.no_scheduler())
    }

    pub(crate) async fn put_up(&self, briefing: Vec<u8>) -> Result<Notice> {
        let notice = self.notice(Uuid::new_v4().simple().to_string());
        notice.ask(Method::PUT, "", briefing).await.map(|_| notice)
    }

    pub(crate) fn notice(&self, id: String) -> Notice {
        Notice { board: self.clone(), id }
    }

    async fn ask(&self, method: Method, path: &str, body: Vec<u8>) -> Result<Bytes> {
        let unreachable = |error: reqwest::Error| self.scheduler.unreachable(&error.without_url());
        let request = self.http.request(method, format!("http://{}{path}", self.scheduler));
        let response = request.body(body).send().await.map_err(unreachable)?;
        match response.status() {
            StatusCode::OK => response.bytes().await.map_err(unreachable),
            StatusCode::GONE => Err(Error::failed(
                "the scheduler has forgotten this run: it was restarted, or the client was silent",
            )
            .with_help("Run the job again.")),
            _ => Err(self.no_scheduler()),
        }
    }

    fn no_scheduler(&self) -> Error {
        Error::failed(format!("what answers at {} is not Arrowmill's scheduler", self.scheduler))
            .with_help("Check --scheduler. It must be one that `arrowmill-cluster` has started.")
    }
}

impl Notice {
    pub(crate) async fn briefing(&self) -> Result<Bytes> {
        self.ask(Method::GET, "", Vec::new()).await
    }

    /// Says whether the client still wants the work.
    pub(crate) async fn leave(&self, entry: Vec<u8>) -> Result<bool> {
        Ok(self.ask(Method::POST, "/entries", entry).await? == "true")
    }

    pub(crate) async fn stop_tasks(&self) -> Result<()> {
        self.ask(Method::POST, "/stop", Vec::new()).await.map(drop)
    }

    /// The entries are gone from the board then, so a request that fails cannot be repeated.
    pub(crate) async fn take_entries(&self) -> Result<Vec<Vec<u8>>> {
        let mut body = self.ask(Method::DELETE, "/entries", Vec::new()).await?;
        let mut entries = Vec::new();
        while body.has_remaining() {
            let length = body.try_get_u64().ok().and_then(|length| usize::try_from(length).ok());
            let length = length.filter(|length| *length <= body.len());
            entries.push(body.split_to(length.ok_or_else(|| self.board.no_scheduler())?).into());
        }
        Ok(entries)
    }

    pub(crate) async fn take_down(&self) -> Result<()> {
        self.ask(Method::DELETE, "", Vec::new()).await.map(drop)
    }

    async fn ask(&self, method: Method, part: &str, body: Vec<u8>) -> Result<Bytes> {
        self.board.ask(method, &format!("{RUNS}/{}{part}", self.id), body).await
    }
}
