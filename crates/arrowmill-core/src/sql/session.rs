//! The DataFusion session that a job's transforms run in.

use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion::catalog::{
    CatalogProvider, CatalogProviderList, MemoryCatalogProvider, MemoryCatalogProviderList,
    MemorySchemaProvider, SchemaProvider, TableProvider,
};
use datafusion::error::Result;
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::memory_pool::TrackConsumersPool;
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::execution::{FunctionRegistry, SessionState, SessionStateBuilder};
use datafusion::prelude::SessionConfig;
use tempfile::TempDir;

use super::checked::CheckedArithmetic;
use super::pool::{MERGE_FAN_IN, SqlPool};
use super::times::{self, FarDates, ZonedInUtc};
use crate::attempt::Attempt;

const MIB: usize = 1 << 20;
/// With less than this for each, partitions fail where fewer of them would spill.
const POOL_PER_PARTITION: usize = 64 * MIB;

/// The folder that DataFusion spills into. Dropping it removes whatever is still there.
pub(crate) struct Scratch(Option<TempDir>);

impl Scratch {
    /// A folder that cannot be made is an error only for a query that has to spill.
    pub(crate) fn new(parent: &Path) -> Self {
        Self(tempfile::Builder::new().prefix("arrowmill-").tempdir_in(parent).ok())
    }

    pub(crate) fn path(&self) -> Option<PathBuf> {
        self.0.as_ref().map(|folder| folder.path().to_owned())
    }
}

/// What the transforms of one attempt share: functions, settings and one memory pool.
pub(crate) struct Session {
    base: SessionState,
}

impl Session {
    pub(crate) fn new(attempt: &Attempt, scratch: Option<PathBuf>) -> Result<Self> {
        let (builder, config, runtime) = match &attempt.settings.session {
            Some(session) => (
                SessionStateBuilder::new_from_existing(session.state()),
                session.copied_config(),
                RuntimeEnvBuilder::from_runtime_env(&session.runtime_env()),
            ),
            None => (
                SessionStateBuilder::new_with_default_features()
                    .with_type_planner(Arc::new(ZonedInUtc)),
                SessionConfig::new(),
                RuntimeEnvBuilder::new(),
            ),
        };
        let config = configure(config.with_create_default_catalog_and_schema(false), attempt);
        let builder = builder.with_config(config).with_runtime_env(bounded(
            runtime,
            attempt.budget.sql,
            scratch,
        )?);
        let mut base = builder.with_analyzer_rule(Arc::new(CheckedArithmetic)).build();

        // The user's own functions win over the JSON ones of the same name.
        let own: Vec<_> = base.scalar_functions().values().cloned().collect();
        datafusion_functions_json::register_all(&mut base)?;
        if attempt.settings.session.is_some() {
            own.into_iter().try_for_each(|function| base.register_udf(function).map(drop))?;
        } else {
            base.register_udf(times::now_in_utc())?;
        }
        base.register_expr_planner(Arc::new(FarDates))?;
        times::start_clock(&mut base, attempt.settings.clock);
        Ok(Self { base })
    }

    /// The functions and settings, with no tables.
    pub(super) fn state(&self) -> &SessionState {
        &self.base
    }

    /// A session in which `tables` stand in front of the user's own, whose catalog is not changed.
    pub(crate) async fn with_tables(
        &self,
        tables: Vec<(String, Arc<dyn TableProvider>)>,
    ) -> Result<SessionState> {
        let defaults = &self.base.config_options().catalog;
        let (catalogs, catalog, schema) = (
            MemoryCatalogProviderList::new(),
            MemoryCatalogProvider::new(),
            MemorySchemaProvider::new(),
        );
        for (name, table) in tables {
            schema.register_table(name, table)?;
        }
        let theirs = self.base.catalog_list();
        for name in theirs.catalog_names() {
            theirs.catalog(&name).map(|their| catalogs.register_catalog(name, their));
        }
        if let Some(their_catalog) = theirs.catalog(&defaults.default_catalog) {
            for name in their_catalog.schema_names() {
                their_catalog
                    .schema(&name)
                    .map(|their| catalog.register_schema(&name, their))
                    .transpose()?;
            }
        }
        if let Some(their_schema) = catalog.schema(&defaults.default_schema) {
            for name in
                their_schema.table_names().into_iter().filter(|name| !schema.table_exist(name))
            {
                their_schema
                    .table(&name)
                    .await?
                    .map(|their| schema.register_table(name, their))
                    .transpose()?;
            }
        }
        catalog.register_schema(&defaults.default_schema, Arc::new(schema))?;
        catalogs.register_catalog(defaults.default_catalog.clone(), Arc::new(catalog));

        let mut state = self.base.clone();
        state.register_catalog_list(Arc::new(catalogs));
        Ok(state)
    }
}

/// A runtime that holds `pool` bytes, and spills into `scratch`.
pub(crate) fn bounded(
    runtime: RuntimeEnvBuilder,
    pool: usize,
    scratch: Option<PathBuf>,
) -> Result<Arc<RuntimeEnv>> {
    let pool = TrackConsumersPool::new(SqlPool::new(pool), NonZero::<usize>::MIN);
    let disk = scratch
        .map_or(DiskManagerMode::Disabled, |folder| DiskManagerMode::Directories(vec![folder]));
    let disk = DiskManagerBuilder::default()
        .with_mode(disk)
        .with_max_temp_directory_size(u64::MAX)
        .with_max_spill_merge_fan_in(MERGE_FAN_IN);
    let mut runtime = runtime.with_memory_pool(Arc::new(pool)).with_disk_manager_builder(disk);
    runtime.disk_manager = None;
    runtime.build_arc()
}

fn configure(mut config: SessionConfig, attempt: &Attempt) -> SessionConfig {
    let pool = attempt.budget.sql;
    let partitions = (pool / POOL_PER_PARTITION).clamp(1, attempt.settings.threads);
    let options = config.options_mut();
    options.execution.target_partitions = partitions;
    options.execution.sort_spill_reservation_bytes = (pool / partitions / 16).min(10 * MIB);

    let parser = &mut options.sql_parser;
    parser.enable_ident_normalization = false;
    parser.collect_spans = true;
    parser.map_string_types_to_utf8view = false;
    parser.enable_subquery_sort_elimination = false;

    // Scans are split where order does not matter, and a hash join keeps its larger input's order.
    let optimizer = &mut options.optimizer;
    optimizer.enable_round_robin_repartition = false;
    optimizer.repartition_joins = false;
    optimizer.expand_views_at_output = true;
    // No scan of ours could use such a filter, and building one makes partitions wait.
    optimizer.enable_join_dynamic_filter_pushdown = false;
    optimizer.enable_aggregate_dynamic_filter_pushdown = false;
    config
}

/// Makes equality joins sort and merge, which can spill.
pub(crate) fn use_spilling_joins(state: &mut SessionState) {
    let options = state.config_mut().options_mut();
    options.optimizer.prefer_hash_join = false;
    // DataFusion plans a sort-merge join only under these two.
    options.optimizer.repartition_joins = true;
    options.execution.target_partitions = options.execution.target_partitions.max(2);
}

/// DataFusion counts a batch in rows. An operator holds several, and cannot spill less than one.
pub(crate) fn size_batches(state: &mut SessionState, row_bytes: u64, pool: usize) {
    let config = state.config().clone();
    let rows = batch_rows(row_bytes, pool / config.target_partitions()).min(config.batch_size());
    *state.config_mut() = config.with_batch_size(rows);
}

/// The most rows that a batch should have, where one partition has `pool` to itself.
pub(crate) fn batch_rows(row_bytes: u64, pool: usize) -> usize {
    const BATCHES_IN_POOL: usize = 128;
    ((pool / BATCHES_IN_POOL) as u64 / row_bytes.max(1)).max(1) as usize
}
