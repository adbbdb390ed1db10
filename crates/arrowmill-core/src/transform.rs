//! What is implemented in order to add a physical operator.

use std::fmt::Debug;
use std::sync::Arc;

use datafusion::error::Result;
use datafusion::physical_plan::ExecutionPlan;

/// A step that SQL cannot express, as DataFusion operators over one table of the job.
pub trait Transform: Debug + Send + Sync {
    /// Puts operators on top of `input`, which is one partition with the rows in their order.
    ///
    /// The engine calls this more than once, as it first asks only for the schema. The operators
    /// run on the compute threads, under the job's memory budget.
    fn plan(&self, input: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>>;
}
