//! The command line. Doc comments here are the `--help` text.

use std::path::PathBuf;

use arrowmill::ByteSize;
use clap::builder::{PathBufValueParser, TypedValueParser};
use clap::{ArgGroup, Args, Parser, Subcommand, ValueHint};
use clap_complete::Shell;

const EXAMPLES: &str = "\
Examples:
  arrowmill copy orders.csv orders.parquet
  arrowmill copy 'logs/*.jsonl.gz' lake/events -o format=delta
  arrowmill copy orders.csv - --sql 'SELECT city, count(*) FROM input GROUP BY city'
  arrowmill copy orders.csv \"$PG_URL\" -o table=orders -o mode=upsert
  arrowmill run job.yaml --var DAY=2025-01-31
  arrowmill run job.yaml --each DAY=2025-01-01..2025-01-31 --jobs 4

Exit codes: 0 done, 1 the run failed, 2 the command line or job file is invalid.";

/// Move data from files, through SQL, into files, Delta Lake and PostgreSQL
#[derive(Parser)]
#[command(name = "arrowmill", version, after_help = EXAMPLES)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Copy one source to one destination, through SQL if you like
    #[command(after_help = EXAMPLES)]
    Copy(CopyArgs),
    /// Run a job file
    Run {
        /// The job file, in YAML
        job: PathBuf,
        #[command(flatten)]
        flags: RunFlags,
    },
    /// Check a job file's options, SQL and connections, and move no data
    Check {
        /// The job file, in YAML
        job: PathBuf,
        #[command(flatten)]
        vars: Vars,
        /// Print only errors and warnings
        #[arg(short, long)]
        quiet: bool,
    },
    /// Show what is detected about a source, its schema and its first rows
    Inspect(InspectArgs),
    #[cfg(feature = "delta")]
    #[command(flatten)]
    Maintain(crate::maintain::Command),
    /// Show how far an incremental job has read, or make it start anew
    Position(PositionArgs),
    /// Print a completion script for a shell
    Completions {
        /// The shell
        shell: Shell,
    },
    /// Print the JSON Schema of job files
    Schema,
    /// Print docs/options.md
    #[command(hide = true)]
    OptionReference,
}

#[derive(Args)]
pub struct SourceArgs {
    /// A file, a folder, a glob in quotes, or - for standard input
    #[arg(value_name = "SOURCE", value_hint = ValueHint::AnyPath)]
    pub location: String,
    /// Set an option of the source, such as delimiter=';' or types.id=bigint
    #[arg(short = 'i', value_name = "KEY=VALUE", value_parser = pair)]
    pub options: Vec<(String, String)>,
}

#[derive(Args)]
pub struct CopyArgs {
    #[command(flatten)]
    pub source: SourceArgs,
    /// A file, a folder (a new one ends in /), a URL, or - for standard output
    #[arg(value_hint = ValueHint::AnyPath)]
    pub dest: String,
    /// Set an option of the sink, such as format=delta or table=orders
    #[arg(short = 'o', value_name = "KEY=VALUE", value_parser = pair)]
    pub sink_options: Vec<(String, String)>,
    /// Write the result of this query, in which the source is the table `input`
    #[arg(long, allow_hyphen_values = true)]
    pub sql: Option<String>,
    /// Run the query on each commit's rows alone, so that it can group or sort an endless source
    #[arg(long, requires = "sql")]
    pub per_batch: bool,
    #[command(flatten)]
    pub flags: RunFlags,
}

#[derive(Args)]
pub struct InspectArgs {
    #[command(flatten)]
    pub source: SourceArgs,
    /// Show this many rows
    #[arg(long, visible_alias = "limit", value_name = "N", default_value_t = 10)]
    pub rows: usize,
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct PositionArgs {
    /// A job file, or the destination of a copy
    #[arg(value_name = "JOB.yaml|DEST", value_hint = ValueHint::AnyPath)]
    pub target: String,
    /// Set an option of the destination, such as table=orders
    #[arg(short = 'o', value_name = "KEY=VALUE", value_parser = pair)]
    pub sink_options: Vec<(String, String)>,
    #[command(flatten)]
    pub vars: Vars,
    /// The job's name
    #[arg(long, value_name = "JOB")]
    pub name: Option<String>,
    /// The file in which the job keeps positions
    #[arg(long, value_name = "FILE", value_parser = file())]
    pub positions: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long, conflicts_with = "reset")]
    pub json: bool,
    /// Forget the position, so that the next run loads everything again
    #[arg(long)]
    pub reset: bool,
}

#[derive(Args, Clone)]
pub struct Vars {
    /// Bind $NAME in SQL, and give ${NAME} in a job file its value
    #[arg(long = "var", value_name = "NAME=VALUE", value_parser = pair)]
    pub pairs: Vec<(String, String)>,
}

#[derive(Args, Clone)]
pub struct RunFlags {
    #[command(flatten)]
    pub vars: Vars,
    /// Write bad rows to this JSON Lines file and go on
    #[arg(long, value_name = "FILE", value_parser = file())]
    pub rejects: Option<PathBuf>,
    /// Fail when more rows than this are rejected
    #[arg(long, value_name = "N")]
    pub max_rejects: Option<u64>,
    /// Write an account of the run to this JSON file, also when it fails
    #[arg(long, value_name = "FILE", value_parser = file())]
    pub report: Option<PathBuf>,
    /// Add each event of the run to this file as a line of JSON; - is standard error
    #[arg(long, value_name = "FILE")]
    pub log: Option<PathBuf>,
    /// Keep an incremental job's position in this file, for a sink that cannot store it
    #[arg(long, value_name = "FILE", value_parser = file())]
    pub positions: Option<PathBuf>,
    /// The number of compute threads [default: one for each core]
    #[arg(long, value_name = "N")]
    pub threads: Option<usize>,
    /// The one budget for queues, writers and SQL [default: 1GiB]
    #[arg(long, value_name = "SIZE")]
    pub memory: Option<ByteSize>,
    /// The folder for rows that spill to disk [default: the system's]
    #[arg(long, value_name = "FOLDER", value_hint = ValueHint::DirPath)]
    pub temp_dir: Option<PathBuf>,
    /// Read only the first N good rows of each source
    #[arg(long, value_name = "N")]
    pub limit: Option<u64>,
    /// Read and transform everything, but write to no sink
    #[arg(long)]
    pub dry_run: bool,
    /// Make a warning fail the run, before anything is committed
    #[arg(long)]
    pub strict: bool,
    /// The job's name, under which sinks store its position
    #[arg(long, value_name = "JOB")]
    pub name: Option<String>,
    /// Print only errors and warnings
    #[arg(short, long)]
    pub quiet: bool,
    #[command(flatten)]
    pub tasks: EachFlags,
}

#[derive(Args, Clone)]
#[command(next_help_heading = "One task for each value")]
#[command(group = ArgGroup::new("lists").args(["each", "each_from"]).multiple(true))]
pub struct EachFlags {
    /// Run once for each value, as ${NAME} and in SQL as $NAME: a,b,c or 1..12 or
    /// 2025-01-01..2025-01-31. Several names give every combination
    #[arg(long, value_name = "NAME=VALUES", value_parser = pair)]
    pub each: Vec<(String, String)>,
    /// The same, with one value on each line of a file; - is standard input
    #[arg(long, value_name = "NAME=FILE", value_parser = pair)]
    pub each_from: Vec<(String, String)>,
    /// The most tasks at once, which share --threads and --memory [default: one for each thread]
    #[arg(long, value_name = "N", requires = "lists")]
    pub jobs: Option<usize>,
    /// Stop all tasks when one fails
    #[arg(long, requires = "lists")]
    pub fail_fast: bool,
    /// Skip the tasks that are done in this earlier --report
    #[arg(long, value_name = "FILE", value_parser = file(), requires = "lists")]
    pub resume: Option<PathBuf>,
}

impl EachFlags {
    pub fn has_lists(&self) -> bool {
        !self.each.is_empty() || !self.each_from.is_empty()
    }
}

fn pair(text: &str) -> Result<(String, String), &'static str> {
    match text.split_once('=') {
        Some((key, value)) if !key.is_empty() => Ok((key.to_owned(), value.to_owned())),
        _ => Err("write a name, `=` and a value"),
    }
}

fn file() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(|path| match path.as_os_str() == "-" {
        true => Err("standard output is for data; name a file, or /dev/stderr"),
        false => Ok(path),
    })
}
