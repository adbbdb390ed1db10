//! Text into typed values.

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;

use super::{Cast, never};
use crate::Result;

pub(super) fn text(array: &ArrayRef, to: &DataType) -> Result<Cast> {
    Err(never(array.data_type(), to))
}
