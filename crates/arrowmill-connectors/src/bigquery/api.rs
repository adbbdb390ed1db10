//! Calls to the REST API, and what its refusals mean.

use std::sync::Arc;

use arrowmill_core::Context;
use arrowmill_formats::{Error, Result};
use serde_json::Value;
use tokio::sync::OnceCell;
use url::Url;

use super::credentials::Credentials;
use super::{BigQuerySinkOptions, connect};
use crate::http::client::{Client, Errand};
use crate::http::message::shown;
use crate::http::{HttpMethod, HttpOptions, HttpRequest};
use crate::retry::{Fault, Tries};

const GOOGLE: &str = "https://bigquery.googleapis.com";
const REPLY_BYTES: usize = 64 << 20;
const SHOWN_ERRORS: usize = 5;
const SHOWN_CHARS: usize = 600;
/// The reasons for which Google advises another try.
const PASSING: [&str; 7] = [
    "backendError",
    "internalError",
    "jobBackendError",
    "jobInternalError",
    "jobRateLimitExceeded",
    "rateLimitExceeded",
    "tableUnavailable",
];

/// The connections and credentials of a sink.
pub(super) struct Api {
    client: Client,
    root: Url,
    credentials: Credentials,
    /// Whether the server is not Google's own.
    pub(super) has_endpoint: bool,
}

/// A whole reply that no further try would change.
pub(super) struct Answer {
    pub(super) status: u16,
    pub(super) body: Value,
    pub(super) location: Option<String>,
    pub(super) range: Option<String>,
    server: String,
}

impl Api {
    /// The one that all steps of a run share.
    pub(super) async fn of(options: &BigQuerySinkOptions, context: &Context) -> Result<Arc<Self>> {
        let kept = context.kept::<OnceCell<Arc<Self>>>();
        let make = || {
            let options = options.clone();
            context.blocking(move || Self::new(&options).map(Arc::new))
        };
        kept.get_or_try_init(make).await.cloned()
    }

    fn new(options: &BigQuerySinkOptions) -> Result<Self> {
        let endpoint = connect::endpoint(options)?;
        let has_endpoint = endpoint.is_some();
        let root = endpoint.map_or_else(|| Url::parse(GOOGLE), Ok);
        let root = root.map_err(|error| Error::failed(error.to_string()))?;
        let mut http = HttpOptions::default().retry(options.retry.or_attempts(8));
        if let Some(timeout) = options.timeout {
            http = http.timeout(timeout);
        }
        if let Some(file) = &options.ca_file {
            http = http.ca_file(file);
        }
        let credentials = Credentials::find(options, has_endpoint)?;
        Ok(Self { client: Client::new(&root, &http)?, root, credentials, has_endpoint })
    }

    /// A request for `path` under `projects/`.
    pub(super) fn request(&self, method: HttpMethod, path: &[&str]) -> HttpRequest {
        self.request_under(&[], method, path)
    }

    pub(super) fn request_under(
        &self,
        prefix: &[&str],
        method: HttpMethod,
        path: &[&str],
    ) -> HttpRequest {
        let mut url = self.root.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments
                .pop_if_empty()
                .extend(prefix)
                .extend(["bigquery", "v2", "projects"])
                .extend(path);
        }
        HttpRequest::new(method, url)
    }

    pub(super) fn tries(&self) -> Tries {
        self.client.retry.tries()
    }

    /// Calls `work` until it gives something other than a passing fault. Unlike `Retry::run` it
    /// goes on while the run is stopping, when a commit's outcome must still be found out.
    pub(super) async fn persist<T, F>(&self, work: impl FnMut() -> F) -> Result<T>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        self.client.retry.repeat(None, work).await
    }

    /// Sends a request that does no harm if it arrives twice.
    pub(super) async fn call(&self, request: HttpRequest) -> Result<Answer> {
        self.persist(|| self.send(&request)).await
    }

    /// One try, and a second with a new token if the first is refused.
    pub(super) async fn send(&self, request: &HttpRequest) -> Result<Answer, Fault> {
        let answer = self.send_signed(request).await?;
        match answer.status == 401 && self.credentials.discard().await {
            true => self.send_signed(request).await,
            false => Ok(answer),
        }
    }

    async fn send_signed(&self, request: &HttpRequest) -> Result<Answer, Fault> {
        let is_home = Url::parse(request.url()).is_ok_and(|it| it.origin() == self.root.origin());
        let token = self.credentials.token(&self.client).await?.filter(|_| is_home);
        let mut request = request.clone();
        if let Some(token) = &token {
            request = request.with_header("authorization", &format!("Bearer {token}"))?;
            if let Some(project) = &self.credentials.quota_project {
                request = request.with_header("x-goog-user-project", project)?;
            }
        }
        let mut reply = self.client.send(&request, Errand::Deliver).await?;
        let header = |name| Some(reply.headers().get(name)?.to_str().ok()?.to_owned());
        let (location, range) = (header("location"), header("range"));
        let asked = header("retry-after").and_then(|seconds| seconds.parse().ok());
        let status = reply.status().as_u16();
        let mut text = String::from_utf8_lossy(&reply.start(REPLY_BYTES).await?).into_owned();
        if let Some(token) = token.filter(|token| status >= 400 && token.len() > 3) {
            text = text.replace(&token, "***");
        }
        let body = serde_json::from_str(&text).unwrap_or_default();
        let answer = Answer { status, body, location, range, server: shown(&self.root) };
        match matches!(status, 408 | 429 | 500..) || PASSING.contains(&answer.reason()) {
            true => {
                Err(Fault::Passing(answer.refusal(), asked.map(std::time::Duration::from_secs)))
            }
            false => Ok(answer),
        }
    }
}

impl Answer {
    /// The body of a success.
    pub(super) fn accepted(self) -> Result<Value> {
        if (200..300).contains(&self.status) { Ok(self.body) } else { Err(self.refusal()) }
    }

    /// The resource that was asked for, unless it does not exist.
    pub(super) fn found(self) -> Result<Option<Value>> {
        match self.status {
            404 => Ok(None),
            200 if !self.body.is_object() => {
                Err(Error::failed(format!("{} does not answer as BigQuery does", self.server))
                    .with_help("Check `endpoint`, and any proxy on the way."))
            }
            _ => self.accepted().map(Some),
        }
    }

    fn reason(&self) -> &str {
        self.body["error"]["errors"][0]["reason"].as_str().unwrap_or_default()
    }

    pub(super) fn refusal(&self) -> Error {
        let error = &self.body["error"];
        let reason = if self.status == 401 { "authError" } else { self.reason() };
        let head = format!("{} answered {}", self.server, self.status);
        explained(&head, reason, error, &error["errors"])
    }
}

/// Why the job that `status` describes has failed, if it has.
pub(super) fn job_fault(id: &str, status: &Value) -> Option<Fault> {
    let result = status.get("errorResult").filter(|result| !result.is_null())?;
    let reason = result["reason"].as_str().unwrap_or_default();
    let error =
        explained(&format!("the BigQuery job {id} failed"), reason, result, &status["errors"]);
    // A clash of two transactions has no reason of its own.
    let is_clash = error.message().contains("due to concurrent update");
    Some(if is_clash || PASSING.contains(&reason) {
        Fault::Passing(error, None)
    } else {
        error.into()
    })
}

fn explained(head: &str, reason: &str, main: &Value, others: &Value) -> Error {
    let all = std::iter::once(main).chain(others.as_array().into_iter().flatten());
    let said: indexmap::IndexSet<_> = all.filter_map(|it| it["message"].as_str()).collect();
    let cut = |text: &&str| -> String {
        text.chars().take(SHOWN_CHARS).map(|c| if c.is_control() { ' ' } else { c }).collect()
    };
    let said: Vec<_> = said.iter().take(SHOWN_ERRORS).map(cut).collect();
    let mut message = head.to_owned();
    if !reason.is_empty() {
        message += &format!(" ({reason})");
    }
    if !said.is_empty() {
        message += &format!(": {}", said.join("; "));
    }
    let help = match reason {
        "authError" => "Check `credentials` or GOOGLE_APPLICATION_CREDENTIALS.",
        "accessDenied" => "The account needs the roles BigQuery Job User and Data Editor.",
        "quotaExceeded" => "Load less often and more at once; see `batch.every`.",
        "billingNotEnabled" => "Without billing, BigQuery allows only a plain append.",
        _ => return Error::failed(message),
    };
    Error::failed(message).with_help(help)
}
