//! Ballista's codec for plans, with [`StageExec`] added.

use std::fmt;
use std::sync::Arc;

use ballista_core::serde::BallistaPhysicalExtensionCodec;
use datafusion::common::internal_datafusion_err;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};

use crate::link::Workers;
use crate::stage::StageExec;

/// None of Ballista's own messages starts with a zero, which is no field of Protocol Buffers.
const MARK: &[u8] = b"\0arrowmill";

#[derive(Default)]
pub(crate) struct Codec {
    ballista: BallistaPhysicalExtensionCodec,
    workers: Option<Arc<Workers>>,
}

impl Codec {
    /// One whose stages can be run.
    pub(crate) fn for_executor(workers: Arc<Workers>) -> Self {
        Self { workers: Some(workers), ..Self::default() }
    }
}

impl PhysicalExtensionCodec for Codec {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let Some(json) = bytes.strip_prefix(MARK) else {
            return self.ballista.try_decode(bytes, inputs, context, converter);
        };
        let label = serde_json::from_slice(json).map_err(|_| {
            internal_datafusion_err!("a stage comes from another release of arrowmill-cluster")
        })?;
        Ok(Arc::new(StageExec::new(Arc::new(label), inputs.to_vec(), self.workers.clone())?))
    }

    fn try_encode(
        &self,
        node: Arc<dyn ExecutionPlan>,
        bytes: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        let Some(stage) = node.downcast_ref::<StageExec>() else {
            return self.ballista.try_encode(node, bytes, converter);
        };
        bytes.extend(MARK);
        Ok(serde_json::to_writer(bytes, &*stage.label).map_err(std::io::Error::from)?)
    }
}

impl fmt::Debug for Codec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Codec").finish_non_exhaustive()
    }
}
