//! A sink's stages as a plan for Ballista, which cuts it at each repartition and coalesce.

use std::sync::Arc;

use arrowmill_core::remote::{Hashing, Stage};
use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt64Array};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::internal_err;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::error::Result;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{ExecutionPlan, Partitioning};

use crate::stage::{Label, StageExec};

/// The plan of `stage`, with those of the `earlier` stages that it reads beneath it.
pub(crate) fn of(run: &str, stage: &Stage, earlier: &[Stage]) -> Result<Arc<dyn ExecutionPlan>> {
    let mut children = vec![tickets(stage.partitions)?];
    for input in &stage.inputs {
        let Some(input) = earlier.get(input.stage) else {
            return internal_err!("stage {} is missing", input.stage);
        };
        let rows = of(run, input, &earlier[..input.number])?;
        children.push(match &input.hashing {
            None => Arc::new(CoalescePartitionsExec::new(rows)),
            Some(Hashing { keys, partitions }) => {
                let key =
                    |at: &usize| Arc::new(Column::new(input.schema.field(*at).name(), *at)) as _;
                let by_keys = Partitioning::Hash(keys.iter().map(key).collect(), *partitions);
                Arc::new(RepartitionExec::try_new(rows, by_keys)?)
            }
        });
    }
    let label = Label { run: run.to_owned(), stage: stage.clone() };
    Ok(Arc::new(StageExec::new(Arc::new(label), children, None)?))
}

/// One row for each partition, which holds its number. Ballista narrows a task's plan to its own
/// partition and calls that the first, so this is how a task learns which one it has.
fn tickets(count: usize) -> Result<Arc<dyn ExecutionPlan>> {
    let schema = Arc::new(Schema::new(vec![Field::new("partition", DataType::UInt64, false)]));
    let ticket = |number: u64| {
        let column: ArrayRef = Arc::new(UInt64Array::from(vec![number]));
        Ok(vec![RecordBatch::try_new(Arc::clone(&schema), vec![column])?])
    };
    let partitions = (0..count as u64).map(ticket).collect::<Result<Vec<_>>>()?;
    Ok(MemorySourceConfig::try_new_exec(&partitions, schema, None)?)
}
