//! Runs Arrowmill's job files across machines, on Apache DataFusion Ballista.
//!
//! The `arrowmill-cluster` command is the scheduler, the executors and the client. A program can be
//! the client too:
//!
//! ```no_run
//! # async fn run() -> arrowmill::Result<()> {
//! let job = arrowmill::JobFile::read("sales.yaml")?.job()?;
//! let report = arrowmill_cluster::on_cluster(job, &"127.0.0.1:50050".parse()?).run().await?;
//! # Ok(())
//! # }
//! ```

mod address;
mod board;
mod client;
mod codec;
mod command;
mod executor;
mod link;
mod logger;
mod plan;
mod scheduler;
mod stage;

use std::sync::Arc;

use arrowmill::Job;

pub use crate::address::Address;
#[doc(hidden)]
pub use crate::command::main;

/// Makes the job's rows move on the executors of this scheduler. It is then run as any other.
///
/// The job must come from a [`JobFile`](arrowmill::JobFile). A table or sink that the program has
/// added, such as a closure, is refused by name when the job starts: executors do not have its code.
pub fn on_cluster(job: Job, scheduler: &Address) -> Job {
    job.placed_on(Arc::new(client::Client::new(scheduler.clone())))
}

#[cfg(test)]
mod tests {
    use arrowmill::{ErrorKind, FileSink, JobFile, op};

    use super::*;

    #[tokio::test]
    async fn a_closure_is_refused_by_name_before_anything_starts() {
        let folder = tempfile::tempdir().unwrap();
        let (path, output) = (folder.path().join("job.yaml"), folder.path().join("more.csv"));
        std::fs::write(&path, "sources: {a: {from: a.csv}}\nsinks: {b: {to: b.csv}}").unwrap();
        let job = JobFile::read(path).unwrap().job().unwrap();
        let job = job.transform("mine", "a", op::map(|batch, _| Ok(batch))).sink(
            "c",
            "mine",
            FileSink::new(output),
        );

        let scheduler = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let address = scheduler.local_addr().unwrap().to_string().parse().unwrap();
        let error = on_cluster(job, &address).run().await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Invalid);
        assert!(error.message().starts_with("the table `mine` comes from this program"), "{error}");
        assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 1);
    }
}
