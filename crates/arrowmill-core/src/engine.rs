use crate::*;
pub(crate) enum Goal {
    Load,
    Check,
}
pub(crate) async fn run(_: Job, _: Goal) -> Result<Report> {
    Err(crate::runtime::stopped())
}
pub(crate) async fn stream(_: Job) -> Result<datafusion::execution::SendableRecordBatchStream> {
    Err(crate::runtime::stopped())
}
