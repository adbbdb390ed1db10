//! The command line. Doc comments here are the `--help` text.

use std::path::PathBuf;

use arrowmill_cli::{Origin, RunFlags, finish, start};
use clap::{Parser, Subcommand};
use tokio::runtime::Builder;

use crate::{Address, executor, on_cluster, scheduler};

const EXAMPLES: &str = "\
Examples:
  arrowmill-cluster scheduler --port 50050
  arrowmill-cluster executor --scheduler 127.0.0.1:50050
  arrowmill-cluster run job.yaml --scheduler 127.0.0.1:50050

Exit codes: 0 done, 1 the run failed, 2 the command line or job file is invalid.";

/// Run Arrowmill's job files across machines, on Apache DataFusion Ballista
#[derive(Parser)]
#[command(name = "arrowmill-cluster", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Hand out the tasks of all jobs; a cluster has one
    Scheduler(scheduler::Options),
    /// Read, transform and write rows; start one on each machine
    Executor(executor::Options),
    /// Run a job file on the executors, and commit what they wrote
    Run {
        /// The job file, in YAML
        job: PathBuf,
        /// Where the scheduler listens
        #[arg(long, value_name = "HOST:PORT", default_value = scheduler::DEFAULT_ADDRESS)]
        scheduler: Address,
        #[command(flatten)]
        flags: Box<RunFlags>,
    },
}

/// Runs the `arrowmill-cluster` command, and exits.
pub fn main() -> ! {
    let server = Builder::new_multi_thread();
    match start::<Cli>().command {
        Command::Scheduler(options) => finish(server, Origin::Arguments, scheduler::serve(options)),
        Command::Executor(options) => finish(server, Origin::Arguments, executor::serve(options)),
        Command::Run { job, scheduler, flags } => {
            let place = |job| on_cluster(job, &scheduler);
            let work = arrowmill_cli::run(job, *flags, &place);
            finish(Builder::new_current_thread(), Origin::JobFile, work)
        }
    }
}
