//! Describing, creating, widening and deleting tables.

use std::time::Duration;

use arrowmill_formats::{Error, Result, names};
use serde_json::{Value, json};

use super::api::Api;
use super::connect::TableId;
use super::types::Column;
use crate::http::{HttpMethod, HttpRequest};
use crate::retry::Fault;

/// A table as BigQuery describes it.
pub(super) struct Table {
    pub(super) columns: Vec<Column>,
    pub(super) json: Value,
}

impl Table {
    /// What tells it from an earlier table of the same name.
    pub(super) fn created(&self) -> &str {
        self.json["creationTime"].as_str().unwrap_or_default()
    }

    pub(super) fn primary_key(&self) -> Vec<String> {
        serde_json::from_value(self.json["tableConstraints"]["primaryKey"]["columns"].clone())
            .unwrap_or_default()
    }

    pub(super) fn requires_partition_filter(&self) -> bool {
        [&self.json, &self.json["timePartitioning"]]
            .iter()
            .any(|it| it["requirePartitionFilter"] == true)
    }
}

impl Api {
    fn at_table(&self, method: HttpMethod, id: &TableId) -> HttpRequest {
        self.request(method, &[&id.project, "datasets", &id.dataset, "tables", &id.table])
    }

    pub(super) async fn table(&self, id: &TableId) -> Result<Option<Table>> {
        let Some(json) = self.call(self.at_table(HttpMethod::Get, id)).await?.found()? else {
            return Ok(None);
        };
        if let Some(kind) = json["type"].as_str().filter(|kind| *kind != "TABLE") {
            return Err(Error::failed(format!("{id} is of the kind {kind}, which takes no rows"))
                .with_help("Name an ordinary table."));
        }
        let columns: Option<Vec<Column>> = serde_json::from_value(json["schema"]["fields"].clone())
            .map_err(|error| {
                Error::failed(format!("the schema of {id} cannot be read: {error}"))
            })?;
        Ok(Some(Table { columns: columns.unwrap_or_default(), json }))
    }

    /// Where the jobs for a table must run. It fails if the dataset is missing.
    pub(super) async fn region(&self, id: &TableId, table: Option<&Table>) -> Result<String> {
        if let Some(region) = table.and_then(|table| table.json["location"].as_str()) {
            return Ok(region.to_owned());
        }
        let request = self.request(HttpMethod::Get, &[&id.project, "datasets", &id.dataset]);
        let dataset = self.call(request).await?.found()?.ok_or_else(|| {
            Error::failed(format!("the project {} has no dataset {}", id.project, id.dataset))
                .with_help("Check both names, or create the dataset in the region that it needs.")
        })?;
        Ok(dataset["location"].as_str().unwrap_or("US").to_owned())
    }

    /// Creates a table unless it is there. With a `lifetime`, BigQuery deletes it by itself.
    pub(super) async fn create(
        &self,
        id: &TableId,
        columns: &[Column],
        lifetime: Option<Duration>,
    ) -> Result<()> {
        let mut body = json!({ "tableReference": id.reference(), "schema": { "fields": columns } });
        if let Some(lifetime) = lifetime {
            body["expirationTime"] =
                (chrono::Utc::now() + lifetime).timestamp_millis().to_string().into();
        }
        let request =
            self.request(HttpMethod::Post, &[&id.project, "datasets", &id.dataset, "tables"]);
        let answer = self.call(request.with_body(body.to_string())).await?;
        if answer.status == 409 { Ok(()) } else { answer.accepted().map(drop) }
    }

    /// Adds those of `columns` that the table lacks, and leaves the rest of its schema as it is.
    pub(super) async fn widen(&self, id: &TableId, columns: &[Column]) -> Result<()> {
        self.persist(|| async {
            let table = self.table(id).await?;
            let table = table.ok_or_else(|| Error::failed(format!("{id} has been deleted")))?;
            let is_new = |new: &&Column| {
                !table.columns.iter().any(|old| names::equal_ignoring_case(&old.name, &new.name))
            };
            let fields: Vec<_> =
                table.columns.iter().chain(columns.iter().filter(is_new)).collect();
            let body = json!({ "schema": { "fields": fields } }).to_string();
            let mut request = self.at_table(HttpMethod::Patch, id).with_body(body);
            if let Some(etag) = table.json["etag"].as_str() {
                request = request.with_header("if-match", etag)?;
            }
            match self.send(&request).await? {
                answer if answer.status == 412 => Err(Fault::Passing(answer.refusal(), None)),
                answer => Ok(answer.accepted().map(drop)?),
            }
        })
        .await
    }

    /// Tries once to delete a table that would expire anyway.
    pub(super) async fn discard(&self, id: &TableId) {
        self.tidy(self.at_table(HttpMethod::Delete, id)).await;
    }

    /// Sends a request on which nothing depends, and does not wait long for it.
    pub(super) async fn tidy(&self, request: HttpRequest) {
        if !matches!(
            tokio::time::timeout(Duration::from_secs(5), self.send(&request)).await,
            Ok(Ok(_))
        ) {
            tracing::info!(?request, "could not tidy up");
        }
    }
}
