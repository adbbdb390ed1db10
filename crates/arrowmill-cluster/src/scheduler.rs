//! Ballista's scheduler, with the [board](crate::board) on the same port.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use arrowmill::{Error, Result};
use axum::Json;
use axum::routing::get;
use ballista_core::config::TaskSchedulingPolicy;
use ballista_core::serde::protobuf::scheduler_grpc_server::SchedulerGrpcServer;
use ballista_scheduler::cluster::BallistaCluster;
use ballista_scheduler::config::{SchedulerConfig, TaskDistributionPolicy};
use ballista_scheduler::scheduler_process::create_scheduler;
use ballista_scheduler::scheduler_server::SchedulerServer;
use clap::{Args, value_parser};
use datafusion_proto::protobuf::{LogicalPlanNode, PhysicalPlanNode};
use tokio::net::TcpListener;
use tonic::service::Routes;

use crate::address::host_of;
use crate::codec::Codec;
use crate::{board, logger};

pub(crate) const DEFAULT_ADDRESS: &str = "127.0.0.1:50050";
/// A task's plan says where each part of its input is, which adds up in a large cluster.
pub(crate) const LARGEST_MESSAGE: u32 = 256 << 20;

/// Executors ask for work, and say how many slots they have free. When Ballista pushes tasks it
/// keeps that count itself, and loses the slots of a stage that it rolls back, until none is left.
pub(crate) const SCHEDULING: TaskSchedulingPolicy = TaskSchedulingPolicy::PullStaged;

type Scheduler = SchedulerServer<LogicalPlanNode, PhysicalPlanNode>;

#[derive(Args)]
pub(crate) struct Options {
    /// The port to listen on; 0 takes a free one
    #[arg(long, default_value_t = 50050)]
    port: u16,
    /// The address to listen on. Whoever reaches it can read and write what the executors can
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    bind: IpAddr,
    /// Give the tasks of an executor to the others once it has been silent so long
    #[arg(long, value_name = "SECONDS", default_value_t = 15, value_parser = value_parser!(u64).range(10..=86_400))]
    executor_timeout: u64,
}

pub(crate) async fn serve(options: Options) -> Result<()> {
    logger::start();
    let listener = listen(SocketAddr::new(options.bind, options.port)).await?;
    let address = listener.local_addr()?;
    let config = SchedulerConfig {
        external_host: host_of(address.ip()),
        bind_port: address.port(),
        scheduling_policy: SCHEDULING,
        task_distribution: TaskDistributionPolicy::RoundRobin,
        executor_timeout_seconds: options.executor_timeout,
        expire_dead_executor_interval_seconds: 1,
        no_executors_grace_period_seconds: options.executor_timeout,
        // A client says when it has its rows. This is for one that was killed.
        finished_job_data_clean_up_interval_seconds: 24 * 60 * 60,
        override_physical_codec: Some(Arc::new(Codec::default())),
        ..SchedulerConfig::default()
    };
    let started = async {
        let cluster = BallistaCluster::new_from_config(&config).await?;
        create_scheduler(cluster, Arc::new(config)).await
    };
    let scheduler: Scheduler = (started.await)
        .map_err(|error| Error::failed(format!("the scheduler cannot start: {error}")))?;

    let grpc = SchedulerGrpcServer::new(scheduler.clone())
        .max_decoding_message_size(LARGEST_MESSAGE as usize)
        .max_encoding_message_size(LARGEST_MESSAGE as usize);
    let routes = (Routes::new(grpc).into_axum_router().merge(board::routes()))
        .route(board::SLOTS, get(move || slots(scheduler.clone())));
    log::info!("The scheduler listens on {address}.");
    warn_if_exposed(address.ip());
    let listener =
        axum::serve::ListenerExt::tap_io(listener, |stream| _ = stream.set_nodelay(true));
    Ok(axum::serve(listener, routes.into_make_service_with_connect_info::<SocketAddr>()).await?)
}

async fn slots(scheduler: Scheduler) -> Json<Vec<u32>> {
    let executors = scheduler.state.executor_manager.get_executors_state().await;
    Json(executors.iter().flatten().map(|(it, ..)| it.specification.vcores).collect())
}

pub(crate) async fn listen(address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address).await.map_err(|error| {
        Error::failed(format!("{address} cannot be listened on: {error}"))
            .with_help("Choose another --port or --bind.")
    })
}

pub(crate) fn warn_if_exposed(ip: IpAddr) {
    if !ip.is_loopback() {
        log::warn!(
            "there is no login and no encryption: whoever reaches {ip} can get at the \
             cluster's data. Keep it on a private network."
        );
    }
}
