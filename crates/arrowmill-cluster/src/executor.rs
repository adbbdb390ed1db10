//! Ballista's executor, with a codec whose stages run Arrowmill's engine.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZero;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arrowmill::command_line::job_from_recipe;
use arrowmill::{Error, Result};
use arrowmill_core::remote::Machine;
use ballista_executor::executor_process::{ExecutorProcessConfig, start_executor_process};
use ballista_executor::metrics::ExecutorMetricCollectionPolicy;
use clap::{Args, ValueHint};

use crate::address::host_of;
use crate::board::Board;
use crate::codec::Codec;
use crate::link::Workers;
use crate::scheduler::{DEFAULT_ADDRESS, LARGEST_MESSAGE, SCHEDULING, listen, warn_if_exposed};
use crate::{Address, logger};

#[derive(Args)]
pub(crate) struct Options {
    /// Where the scheduler listens
    #[arg(long, value_name = "HOST:PORT", default_value = DEFAULT_ADDRESS)]
    scheduler: Address,
    /// The address to listen on. Whoever reaches it can fetch the rows that this executor holds
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    bind: IpAddr,
    /// The name by which the other machines reach this one [default: its address]
    #[arg(long, value_name = "HOST")]
    advertise: Option<String>,
    /// The port on which others fetch its shuffled rows [default: a free one]
    #[arg(long)]
    port: Option<u16>,
    /// How many tasks to run at once [default: one for each core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    slots: Option<u16>,
    /// The folder for rows that are shuffled or spill [default: the system's]
    #[arg(long, value_name = "FOLDER", value_hint = ValueHint::DirPath)]
    temp_dir: Option<PathBuf>,
}

pub(crate) async fn serve(options: Options) -> Result<()> {
    logger::start();
    let Options { scheduler, bind, .. } = &options;
    let parent = options.temp_dir.clone().unwrap_or_else(std::env::temp_dir);
    let folder = std::path::absolute(&parent)
        .and_then(|parent| {
            tempfile::Builder::new().prefix("arrowmill-executor-").tempdir_in(parent)
        })
        .map_err(|error| {
            Error::failed(format!("no folder can be made in {}: {error}", parent.display()))
                .with_help("Choose another with --temp-dir.")
        })?;
    // Two tasks that both found it missing would race to make it.
    let shuffle = folder.path().join("shuffle");
    std::fs::create_dir(&shuffle)?;
    refuse_hiding(scheduler, *bind).await?;
    let board = Board::at(scheduler)?;
    wait_for_scheduler(&board).await;

    // Ballista announces its port before it binds it, so it cannot be left to pick.
    let port =
        listen(SocketAddr::new(*bind, options.port.unwrap_or(0))).await?.local_addr()?.port();

    let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
    let slots = options.slots.map_or(cores, usize::from);
    let machine = Machine { slots, temp_dir: folder.path().to_owned(), build: job_from_recipe };
    let own_host = (!bind.is_unspecified()).then(|| host_of(*bind));
    let config = ExecutorProcessConfig {
        bind_host: host_of(*bind),
        external_host: options.advertise.clone().or(own_host),
        port,
        // It takes no calls from the scheduler.
        grpc_port: 0,
        scheduler_host: scheduler.host.clone(),
        scheduler_port: scheduler.port,
        task_scheduling_policy: SCHEDULING,
        vcores: slots,
        work_dir: Some(shuffle.to_string_lossy().into_owned()),
        grpc_max_decoding_message_size: LARGEST_MESSAGE,
        grpc_max_encoding_message_size: LARGEST_MESSAGE,
        session_runtime_cache_capacity: 0,
        metric_collection_policy: ExecutorMetricCollectionPolicy::Off,
        override_physical_codec: Some(Arc::new(Codec::for_executor(Workers::start(
            board, machine,
        )))),
        ..ExecutorProcessConfig::default()
    };
    log::info!("This executor listens on {bind}, port {port}, with {slots} slots.");
    warn_if_exposed(*bind);
    (start_executor_process(Arc::new(config)).await)
        .map_err(|error| Error::failed(format!("the executor has stopped: {error}")))
}

/// Other machines could never fetch the rows of an executor that listens on loopback.
async fn refuse_hiding(scheduler: &Address, bind: IpAddr) -> Result<()> {
    let Ok(found) = tokio::net::lookup_host(scheduler.to_string()).await else { return Ok(()) };
    let is_here = |it: SocketAddr| std::net::TcpListener::bind((it.ip(), 0)).is_ok();
    if !bind.is_loopback() || found.into_iter().any(is_here) {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "the machines of the scheduler at {scheduler} could not reach {bind}"
    ))
    .with_help("Give --bind this machine's address on a private network."))
}

/// The processes of a cluster may be started in any order.
async fn wait_for_scheduler(board: &Board) {
    const QUIET_TRIES: u64 = 10;

    for attempt in 0_u64.. {
        match board.slots().await {
            Ok(_) => return,
            Err(error) if attempt == QUIET_TRIES => log::warn!("{error} Waiting for it."),
            Err(_) => {}
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}
