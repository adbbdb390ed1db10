//! The `arrowmill` command: wiring and presentation. The work is done by the `arrowmill` crate.
//!
//! It is a library only so that `arrowmill-cluster` can share it. Nothing here is stable.
#![doc(hidden)]

mod allocator;
mod args;
mod console;
mod each;
mod each_values;
mod inspect;
mod live_warnings;
#[cfg(feature = "delta")]
mod maintain;
mod position;
mod report_file;
mod resume;
mod run;
mod signals;
mod summary;

use std::panic::{self, AssertUnwindSafe};
use std::process;

use arrowmill::command_line::{json_schema, mask, option_reference};
use arrowmill::{Error, ErrorKind, Result};
use clap::{CommandFactory, Parser};
pub use mimalloc::MiMalloc as Allocator;
use tokio::runtime::Builder;

pub use crate::args::RunFlags;
use crate::args::{Cli, Command};
pub use crate::console::{Origin, say};
pub use crate::run::run;

const FAILED: i32 = 1;
const INVALID: i32 = 2;

/// Runs the `arrowmill` command, and exits.
pub fn main() -> ! {
    let command = start::<Cli>().command;
    let origin = match command {
        Command::Run { .. } | Command::Check { .. } => Origin::JobFile,
        Command::Position(ref arguments) if arguments.is_job_file() => Origin::JobFile,
        _ => Origin::Arguments,
    };
    finish(Builder::new_current_thread(), origin, execute(command))
}

/// Sets the process up and reads its arguments, or else exits.
pub fn start<Arguments: Parser>() -> Arguments {
    allocator::return_memory_promptly();
    let arguments = Arguments::try_parse().unwrap_or_else(|error| refuse_arguments(&error));
    // Every panic comes back as an error, from the engine or from the catch in `finish`.
    if std::env::var_os("ARROWMILL_DEBUG").is_none() {
        panic::set_hook(Box::new(|_| {}));
    }
    arguments
}

/// Does `work`, shows its error if it has one, and exits with the code for it.
pub fn finish(mut runtime: Builder, origin: Origin, work: impl Future<Output = Result<()>>) -> ! {
    let runtime = runtime.enable_all().build();
    let outcome =
        runtime.as_ref().map_err(|error| Error::failed(error.to_string())).and_then(|runtime| {
            panic::catch_unwind(AssertUnwindSafe(|| runtime.block_on(work)))
                .unwrap_or_else(|panic| Err(arrowmill_formats::panicked(&*panic)))
        });
    // Dropping the runtime would wait for a thread that is blocked on standard input.
    process::exit(outcome.map_or_else(|error| fail(&error, origin), |()| 0));
}

async fn execute(command: Command) -> Result<()> {
    match command {
        Command::Copy(copy) => run::copy(copy).await,
        Command::Run { job, flags } => run::run(job, flags, &|job| job).await,
        Command::Check { job, vars, quiet } => run::check(job, vars, quiet).await,
        Command::Inspect(arguments) => inspect::inspect(arguments).await,
        #[cfg(feature = "delta")]
        Command::Maintain(command) => maintain::execute(command).await,
        Command::Position(arguments) => position::position(arguments).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "arrowmill", &mut script);
            console::data(&script)
        }
        Command::Schema => console::data(format!("{:#}\n", json_schema()).as_bytes()),
        Command::OptionReference => console::data(option_reference().as_bytes()),
    }
}

fn fail(error: &Error, origin: Origin) -> i32 {
    console::error(error, origin);
    if error.kind() == ErrorKind::Invalid { INVALID } else { FAILED }
}

/// Clap quotes the argument that it refuses, which may be a URL with a password.
fn refuse_arguments(error: &clap::Error) -> ! {
    let text = error.render().to_string();
    if !error.use_stderr() || mask(&text) == text {
        error.exit();
    }
    console::say(text.trim_end());
    process::exit(INVALID);
}
