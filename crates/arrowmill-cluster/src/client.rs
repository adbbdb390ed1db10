//! Gives a job's stages to Ballista's scheduler, and waits for them.
//!
//! Ballista's own client is not used, since it cannot cancel a job or free its rows.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrowmill::{Error, Result};
use arrowmill_core::remote::{Cluster, Engagement, Shuffling, Stage};
use async_trait::async_trait;
use ballista_core::client::BallistaClient;
use ballista_core::config as keys;
use ballista_core::serde::protobuf::scheduler_grpc_client::SchedulerGrpcClient;
use ballista_core::serde::protobuf::{
    CancelJobParams, CleanJobDataParams, ExecuteQueryParams, GetJobStatusParams, KeyValuePair,
    PartitionLocation, execute_query_params, execute_query_result, job_status,
};
use ballista_core::version::insert_version_header;
use datafusion::arrow::array::RecordBatch;
use datafusion_proto::physical_plan::AsExecutionPlan;
use datafusion_proto::protobuf::PhysicalPlanNode;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::time::sleep;
use tonic::transport::Channel;

use crate::board::{Board, Notice};
use crate::codec::Codec;
use crate::scheduler::LARGEST_MESSAGE;
use crate::{Address, plan};

/// How long a run waits for a cluster that is only just starting.
const STARTING: Duration = Duration::from_secs(5);
const LEAST_SHUFFLE_MEMORY: usize = 4 << 20;

pub(crate) struct Client {
    scheduler: Address,
}

impl Client {
    pub(crate) fn new(scheduler: Address) -> Self {
        Self { scheduler }
    }
}

#[async_trait]
impl Cluster for Client {
    async fn slots(&self) -> Result<Vec<usize>> {
        let (board, started) = (Board::at(&self.scheduler)?, Instant::now());
        loop {
            match board.slots().await {
                Ok(slots) if !slots.is_empty() => return Ok(slots),
                _ if started.elapsed() < STARTING => sleep(STARTING / 50).await,
                Err(error) => return Err(error),
                Ok(_) => {
                    let scheduler = &self.scheduler;
                    let start = format!("`arrowmill-cluster executor --scheduler {scheduler}`");
                    return Err(Error::failed(format!(
                        "the scheduler at {scheduler} has no executor"
                    ))
                    .with_help(format!("Start one with {start}.")));
                }
            }
        }
    }

    async fn engage(&self, briefing: Vec<u8>) -> Result<Arc<dyn Engagement>> {
        let scheduler = self.scheduler.clone();
        let channel = async { scheduler.endpoint()?.connect().await }.await;
        let grpc = SchedulerGrpcClient::new(channel.map_err(|it| scheduler.unreachable(&it))?)
            .max_decoding_message_size(LARGEST_MESSAGE as usize);
        let notice = Board::at(&scheduler)?.put_up(briefing).await?;
        Ok(Arc::new(Jobs { scheduler, grpc, notice, started: Mutex::default() }))
    }
}

/// The Ballista jobs of one briefing: one for each sink.
struct Jobs {
    scheduler: Address,
    grpc: SchedulerGrpcClient<Channel>,
    notice: Notice,
    /// Each job's id, and whether it is known to have succeeded.
    started: Mutex<HashMap<String, bool>>,
}

impl Jobs {
    async fn submit(&self, stages: &[Stage], shuffling: Shuffling) -> Result<String> {
        let (last, earlier) = stages.split_last().ok_or_else(|| refused(&"it has no stage"))?;
        let encode = || {
            let (plan, mut bytes) = (plan::of(&self.notice.id, last, earlier)?, Vec::new());
            PhysicalPlanNode::try_from_physical_plan(plan, &Codec::default())?
                .try_encode(&mut bytes)?;
            datafusion::error::Result::<_>::Ok(bytes)
        };
        let plan = encode().map_err(|error| refused(&error))?;
        let mut request = tonic::Request::new(ExecuteQueryParams {
            query: Some(execute_query_params::Query::PhysicalPlan(plan)),
            settings: settings(shuffling),
            session_id: uuid::Uuid::new_v4().to_string(),
            operation_id: uuid::Uuid::new_v4().to_string(),
        });
        insert_version_header(request.metadata_mut());
        let answer = self.grpc.clone().execute_query(request).await;
        match answer.map_err(|status| self.scheduler.unreachable(&status))?.into_inner().result {
            Some(execute_query_result::Result::Success(it)) => Ok(it.job_id),
            other => Err(refused(&format_args!("{other:?}"))),
        }
    }

    async fn wait(&self, job: &str) -> Result<Vec<PartitionLocation>> {
        let started = Instant::now();
        loop {
            let question = GetJobStatusParams { job_id: job.to_owned() };
            let answer = self.grpc.clone().get_job_status(question).await;
            let answer = answer.map_err(|status| self.scheduler.unreachable(&status))?.into_inner();
            match answer.status.and_then(|it| it.status) {
                Some(job_status::Status::Successful(it)) => return Ok(it.partition_location),
                Some(job_status::Status::Failed(it)) => {
                    return Err(Error::failed(format!("the cluster gave up: {}", it.error.trim()))
                        .with_help("See the logs of the scheduler and the executors."));
                }
                // A short job should not wait long for the next look.
                _ => sleep((started.elapsed() / 50).clamp(STARTING / 1000, STARTING / 10)).await,
            }
        }
    }
}

fn refused(cause: &dyn std::fmt::Display) -> Error {
    Error::failed(format!("the job cannot be given to the scheduler: {cause}"))
}

fn settings(shuffling: Shuffling) -> Vec<KeyValuePair> {
    let memory = shuffling.memory.max(LEAST_SHUFFLE_MEMORY).to_string();
    let rows = shuffling.batch_rows.to_string();
    let pairs = [
        (keys::BALLISTA_SCHEDULER_MAX_PARTITIONS_PER_TASK, "1"),
        (keys::BALLISTA_SHUFFLE_SORT_BASED_MEMORY_LIMIT_PER_TASK_BYTES, &memory),
        (keys::BALLISTA_SHUFFLE_READER_MAX_BYTES_IN_FLIGHT, &memory),
        (keys::BALLISTA_SHUFFLE_SORT_BASED_BATCH_SIZE, &rows),
        ("datafusion.execution.batch_size", &rows),
        (keys::BALLISTA_CLIENT_GRPC_MAX_MESSAGE_SIZE, &LARGEST_MESSAGE.to_string()),
        // Rows that cannot be fetched are computed again, which beats waiting for a dead executor.
        (keys::BALLISTA_CLIENT_IO_RETRY_WAIT_TIME_MS, "300"),
        ("datafusion.optimizer.enable_round_robin_repartition", "false"),
        ("datafusion.optimizer.repartition_file_scans", "false"),
    ];
    let pair =
        |(key, value): (&str, &str)| KeyValuePair { key: key.into(), value: Some(value.into()) };
    pairs.map(pair).into()
}

async fn fetch(location: PartitionLocation) -> Result<BoxStream<'static, Result<RecordBatch>>> {
    fn lost(error: impl std::fmt::Display) -> Error {
        Error::failed(format!("rows cannot be fetched from an executor: {error}"))
            .with_help("Run the job again. The client must be able to reach the executors.")
    }

    let layout = location.layout();
    let whereabouts = location.executor_meta.zip(location.partition_id);
    let (executor, partition) = whereabouts.ok_or_else(|| lost("it is not known"))?;
    let (port, most) = (u16::try_from(executor.port).map_err(lost)?, LARGEST_MESSAGE as usize);
    let client = BallistaClient::try_new(&executor.host, port, most, false, None, 3, 300, 0, 0);
    let (mut client, partition) = (client.await.map_err(lost)?, partition.into());
    let batches = client.fetch_partition(&executor.id, &partition, location.file_id, layout, false);
    Ok(batches.await.map_err(lost)?.map_err(lost).boxed())
}

#[async_trait]
impl Engagement for Jobs {
    async fn execute(
        &self,
        stages: &[Stage],
        shuffling: Shuffling,
    ) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let job = self.submit(stages, shuffling).await?;
        self.started.lock().insert(job.clone(), false);
        let mut locations = self.wait(&job).await?;
        self.started.lock().insert(job, true);
        locations.sort_by_key(|it| it.partition_id.as_ref().map(|id| id.partition_id));
        Ok(stream::iter(locations).then(fetch).try_flatten().boxed())
    }

    async fn entries(&self) -> Result<Vec<Vec<u8>>> {
        self.notice.take_entries().await
    }

    async fn cancel(&self) {
        _ = self.notice.stop_tasks().await;
        let jobs = self.started.lock().clone();
        for (job_id, _) in jobs.into_iter().filter(|(_, has_succeeded)| !has_succeeded) {
            _ = self.grpc.clone().cancel_job(CancelJobParams { job_id }).await;
        }
    }

    /// What fails here the scheduler makes up for, once the client has been silent for long enough.
    async fn close(&self) {
        _ = self.notice.take_down().await;
        let jobs = std::mem::take(&mut *self.started.lock());
        for job_id in jobs.into_keys() {
            let everything = CleanJobDataParams { job_id, remove_stage_ids: Vec::new() };
            _ = self.grpc.clone().clean_job_data(everything).await;
        }
    }
}
