//! What is known of data files before they are opened, as arrays with one value for each file.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, BooleanArray, RecordBatch, RecordBatchOptions, UInt64Array, new_empty_array,
};
use arrow::compute::concat;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrowmill_formats::Result;
use datafusion::common::pruning::PruningStatistics;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Column, DFSchema, ScalarValue};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::physical_expr::expressions::{CastExpr, TryCastExpr};
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr, split_conjunction};
use datafusion::physical_optimizer::pruning::PruningPredicateBuilder;
use deltalake::kernel::StructField;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::bounds::{self, End};
use super::file::LiveFile;
use super::folder::DATA_ENDING;
use super::log::Version;
use super::mapping::stored_name;
use super::outline::Outline;
use super::types::arrow_schema;

/// One column's range in each file. NULL stands for "not known".
#[derive(Debug, Clone)]
pub(super) struct Bounds {
    /// Of the column's type, and no greater than any value. It need not be one of the values.
    pub(super) min: ArrayRef,
    /// Of the column's type, and no less than any value.
    pub(super) max: ArrayRef,
    /// Rely only on whether it is 0, or all the file's stored rows.
    pub(super) nulls: UInt64Array,
}

/// The partition values and statistics of some files of a version.
pub(super) struct FileStats<'a> {
    table: &'a Version,
    outline: Outline,
    files: &'a [LiveFile],
    schema: SchemaRef,
    parsed: Mutex<HashMap<String, Bounds>>,
}

impl<'a> FileStats<'a> {
    pub(super) fn new(table: &'a Version, files: &'a [LiveFile]) -> Result<Self> {
        let schema = arrow_schema(table.snapshot.schema().fields())?;
        Ok(Self { table, outline: Outline::of(table), files, schema, parsed: Mutex::default() })
    }

    pub(super) fn has_column(&self, name: &str) -> bool {
        self.schema.index_of(name).is_ok()
    }

    /// The partition columns, with a row for each file.
    pub(super) fn partitions(&self) -> Result<RecordBatch> {
        let (mut fields, mut columns) = (Vec::new(), Vec::new());
        for name in self.table.partition_columns() {
            let values = self.bounds(name)?.min;
            fields.push(Field::new(name, values.data_type().clone(), true));
            columns.push(values);
        }
        let count = RecordBatchOptions::new().with_row_count(Some(self.files.len()));
        Ok(RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), columns, &count)?)
    }

    /// The range of the table's column `name`. For a partition column both ends are its value.
    pub(super) fn bounds(&self, name: &str) -> Result<Bounds> {
        if let Some(bounds) = self.parsed.lock().get(name) {
            return Ok(bounds.clone());
        }
        let columns = self.table.snapshot.schema();
        let column = columns
            .field(name)
            .ok_or_else(|| self.table.folder.unreadable(format!("it has no column {name:?}")))?;
        let data_type = self.schema.field_with_name(name)?.data_type();
        let bounds = match self.table.partition_columns().contains(column.name()) {
            true => self.of_partition(column, data_type)?,
            false => self.of_stored(stored_name(&self.outline, column), data_type)?,
        };
        self.parsed.lock().insert(name.to_owned(), bounds.clone());
        Ok(bounds)
    }

    fn of_partition(&self, column: &StructField, data_type: &DataType) -> Result<Bounds> {
        let each = self
            .files
            .iter()
            .map(|file| file.partition_value(&self.table.folder, &self.outline, column));
        let each = std::iter::once(Ok(new_empty_array(data_type))).chain(each);
        let each = each.collect::<Result<Vec<_>>>()?;
        let values = concat(&each.iter().map(AsRef::as_ref).collect::<Vec<_>>())?;
        let nulls = self.files.iter().enumerate();
        let nulls =
            nulls.map(|(at, file)| if values.is_null(at) { file.stored_rows() } else { Some(0) });
        Ok(Bounds { nulls: nulls.collect(), min: Arc::clone(&values), max: values })
    }

    fn of_stored(&self, name: &str, data_type: &DataType) -> Result<Bounds> {
        let (mut min, mut max, mut nulls) = (Vec::new(), Vec::new(), Vec::new());
        for file in self.files {
            // Writers count the NULLs of a list's items as the list's.
            let json = file.stats.as_deref().filter(|_| !data_type.is_nested());
            let stats: Logged =
                json.and_then(|it| serde_json::from_str(it).ok()).unwrap_or_default();
            // Others leave NaN out of the bounds, though it sorts outside them.
            let holds = !data_type.is_floating() || file.logged_path.ends_with(DATA_ENDING);
            min.push(value_of(&stats.min_values, name).filter(|_| holds));
            max.push(value_of(&stats.max_values, name).filter(|_| holds));
            nulls.push(value_of(&stats.null_count, name).and_then(|it| it.parse::<u64>().ok()));
        }
        Ok(Bounds {
            min: bounds::parse(&min, data_type, End::Least)?,
            max: bounds::parse(&max, data_type, End::Greatest)?,
            nulls: nulls.into(),
        })
    }

    /// For each file, whether it may hold a row that meets all of `filters`.
    pub(super) fn may_meet(&self, filters: &[Expr]) -> Vec<bool> {
        let Ok(schema) = DFSchema::try_from(Arc::clone(&self.schema)) else {
            return self.may_match(&[]);
        };
        let steady = filters.iter().filter(|filter| !filter.is_volatile());
        let planned = steady.filter_map(|filter| {
            create_physical_expr(filter, &schema, &ExecutionProps::new(), &Default::default()).ok()
        });
        self.may_match(&planned.collect::<Vec<_>>())
    }

    /// The same for conditions that were planned over all the table's columns.
    pub(super) fn may_match(&self, conditions: &[Arc<dyn PhysicalExpr>]) -> Vec<bool> {
        let mut wanted = vec![true; self.files.len()];
        let parts = conditions.iter().flat_map(split_conjunction);
        for verdicts in parts.filter_map(|part| self.verdicts(part)) {
            wanted.iter_mut().zip(verdicts).for_each(|(wanted, verdict)| *wanted &= verdict);
        }
        wanted
    }

    fn verdicts(&self, condition: &Arc<dyn PhysicalExpr>) -> Option<Vec<bool>> {
        // DataFusion would take the cast of a bound for the bound of any cast.
        let reorders = condition.exists(|node| {
            let (from, to) =
                match (node.downcast_ref::<CastExpr>(), node.downcast_ref::<TryCastExpr>()) {
                    (Some(cast), _) => (cast.expr(), cast.cast_type()),
                    (_, Some(cast)) => (cast.expr(), cast.cast_type()),
                    _ => return Ok(false),
                };
            Ok(!keeps_order(&from.data_type(&self.schema)?, to))
        });
        if reorders.ok()? {
            return None;
        }
        let builder = PruningPredicateBuilder::new().with_file_schema(Arc::clone(&self.schema));
        builder.try_build(Arc::clone(condition)).ok()?.prune(self).ok()
    }
}

fn keeps_order(from: &DataType, to: &DataType) -> bool {
    let is_moment = |data_type: &DataType| match data_type {
        DataType::Timestamp(_, Some(zone)) => matches!(&**zone, "UTC" | "+00:00"),
        other => matches!(other, DataType::Timestamp(..) | DataType::Date32 | DataType::Date64),
    };
    (from.is_numeric() && to.is_numeric())
        || (from.is_string() && to.is_string())
        || (is_moment(from) && is_moment(to))
}

/// The statistics of an add action. The values stay text, since a float would round a decimal.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Logged<'a> {
    #[serde(borrow)]
    min_values: ByColumn<'a>,
    #[serde(borrow)]
    max_values: ByColumn<'a>,
    #[serde(borrow)]
    null_count: ByColumn<'a>,
}

type ByColumn<'a> = Option<HashMap<String, &'a RawValue>>;

fn value_of<'a>(values: &ByColumn<'a>, column: &str) -> Option<&'a str> {
    values.as_ref()?.get(column).map(|value| value.get())
}

impl PruningStatistics for FileStats<'_> {
    fn min_values(&self, column: &Column) -> Option<ArrayRef> {
        Some(self.bounds(&column.name).ok()?.min)
    }

    fn max_values(&self, column: &Column) -> Option<ArrayRef> {
        Some(self.bounds(&column.name).ok()?.max)
    }

    fn num_containers(&self) -> usize {
        self.files.len()
    }

    fn null_counts(&self, column: &Column) -> Option<ArrayRef> {
        Some(Arc::new(self.bounds(&column.name).ok()?.nulls))
    }

    fn row_counts(&self) -> Option<ArrayRef> {
        Some(Arc::new(self.files.iter().map(LiveFile::stored_rows).collect::<UInt64Array>()))
    }

    fn contained(&self, _: &Column, _: &HashSet<ScalarValue>) -> Option<BooleanArray> {
        None
    }
}
