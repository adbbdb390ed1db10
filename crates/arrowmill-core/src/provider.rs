//! x
use std::sync::Arc;
/// Opens `source` as a table for your own `SessionContext`.
pub async fn table_provider(
    _source: impl crate::Source,
) -> crate::Result<Arc<dyn datafusion::catalog::TableProvider>> {
    Err(crate::runtime::stopped())
}
