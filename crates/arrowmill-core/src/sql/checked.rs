//! Makes integer arithmetic and sums fail where DataFusion's would wrap round, and floats become
//! the decimals that they spell.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::compute::kernels::numeric;
use arrow::compute::kernels::zip::zip;
use arrow::compute::{CastOptions, cast_with_options, is_not_null};
use arrow::datatypes::{DataType, Decimal128Type, Field, FieldRef, Float64Type, Int64Type};
use arrow::error::ArrowError;
use arrowmill_formats::{Error, cast};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, DFSchema, internal_err};
use datafusion::config::ConfigOptions;
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::expr::{ScalarFunction, WindowFunctionDefinition};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    BinaryExpr, ColumnarValue, Expr, ExprSchemable, LogicalPlan, Operator, Projection,
    ReturnFieldArgs, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility, binary_expr,
};
use datafusion::optimizer::AnalyzerRule;
use datafusion::physical_expr_common::datum;

use crate::failure::Failure;

/// Runs after types are coerced and before constants are folded.
#[derive(Debug)]
pub(super) struct CheckedArithmetic;

impl AnalyzerRule for CheckedArithmetic {
    fn name(&self) -> &str {
        "checked_arithmetic"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        plan.transform_up_with_subqueries(|node| {
            let input = merge_schema(&node.inputs());
            rewrite(node, |expr| check_operator(expr, &input))?
                .transform_data(|node| widen_sums(node, &input))
        })
        .data()
    }
}

/// Changes a node's expressions, in ways that keep their names.
fn rewrite(
    node: LogicalPlan,
    change: impl Fn(Expr) -> Result<Transformed<Expr>>,
) -> Result<Transformed<LogicalPlan>> {
    node.map_expressions(|expr| expr.transform_up(&change))
}

fn check_operator(expr: Expr, input: &DFSchema) -> Result<Transformed<Expr>> {
    let (operation, operands) = match &expr {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
            Operator::Plus => (Operation::Add, vec![&**left, right]),
            Operator::Minus => (Operation::Subtract, vec![&**left, right]),
            Operator::Multiply => (Operation::Multiply, vec![&**left, right]),
            _ => return Ok(Transformed::no(expr)),
        },
        Expr::Cast(cast)
            if cast.field.data_type().is_decimal()
                && cast.expr.get_type(input).is_ok_and(|from| from == DataType::Float64) =>
        {
            // The cast stays, idle: only under one does DataFusion give a join key its own name.
            let mut cast = cast.clone();
            *cast.expr = Operation::ToDecimal
                .call(cast.field.data_type().clone(), vec![Expr::clone(&cast.expr)]);
            return Ok(Transformed::yes(Expr::Cast(cast)));
        }
        Expr::Negative(operand) => (Operation::Negate, vec![&**operand]),
        _ => return Ok(Transformed::no(expr)),
    };
    let is_integer =
        |operand: &&Expr| operand.get_type(input).is_ok_and(|found| found.is_integer());
    if !operands.iter().all(is_integer) {
        return Ok(Transformed::no(expr));
    }
    Ok(Transformed::yes(
        operation.call(expr.get_type(input)?, operands.into_iter().cloned().collect()),
    ))
}

/// Adds up in a type that no real input can fill, and narrows the result to the usual type.
fn widen_sums(node: LogicalPlan, input: &DFSchema) -> Result<Transformed<LogicalPlan>> {
    if !matches!(node, LogicalPlan::Aggregate(_) | LogicalPlan::Window(_)) {
        return Ok(Transformed::no(node));
    }
    let usual = Arc::clone(node.schema());
    rewrite(node, |expr| widen_argument(expr, input))?.transform_data(|node| {
        let node = node.recompute_schema()?;
        if node.schema().fields() == usual.fields() {
            return Ok(Transformed::no(node));
        }
        let narrowed = usual.iter().zip(node.schema().fields()).map(|((table, field), wide)| {
            let column = Expr::Column(Column::new(table.cloned(), field.name()));
            match field.data_type() == wide.data_type() {
                true => column,
                false => Operation::Narrow
                    .call(field.data_type().clone(), vec![column])
                    .alias_qualified(table.cloned(), field.name()),
            }
        });
        Ok(Transformed::yes(LogicalPlan::Projection(Projection::try_new(
            narrowed.collect(),
            Arc::new(node),
        )?)))
    })
}

fn widen_argument(mut expr: Expr, input: &DFSchema) -> Result<Transformed<Expr>> {
    /// Ten billion values of the largest magnitude still fit.
    const HEADROOM_DIGITS: u8 = 10;

    let (function, arguments) = match &mut expr {
        Expr::AggregateFunction(call) => (&call.func, &mut call.params.args),
        Expr::WindowFunction(call) => match &call.fun {
            WindowFunctionDefinition::AggregateUDF(function) => (function, &mut call.params.args),
            WindowFunctionDefinition::WindowUDF(_) => return Ok(Transformed::no(expr)),
        },
        _ => return Ok(Transformed::no(expr)),
    };
    let ("sum" | "avg", [argument]) = (function.name(), &mut arguments[..]) else {
        return Ok(Transformed::no(expr));
    };
    let wide = match argument.get_type(input)? {
        integer if integer.is_integer() => DataType::Decimal128(20, 0),
        DataType::Duration(_) => DataType::Decimal128(20, 0),
        DataType::Decimal32(digits, scale) | DataType::Decimal64(digits, scale) => {
            DataType::Decimal128(digits, scale)
        }
        DataType::Decimal128(digits, scale) if digits + HEADROOM_DIGITS > 38 => {
            DataType::Decimal256(digits, scale)
        }
        _ => return Ok(Transformed::no(expr)),
    };
    *argument = Operation::Widen.call(wide, vec![argument.clone()]);
    Ok(Transformed::yes(expr))
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Operation {
    Add,
    Subtract,
    Multiply,
    Negate,
    Widen,
    Narrow,
    ToDecimal,
}

impl Operation {
    fn call(self, result: DataType, arguments: Vec<Expr>) -> Expr {
        let signature = Signature::any(arguments.len(), Volatility::Immutable);
        let function = Checked { operation: self, result, signature };
        Expr::ScalarFunction(ScalarFunction::new_udf(Arc::new(function.into()), arguments))
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Checked {
    operation: Operation,
    result: DataType,
    signature: Signature,
}

impl ScalarUDFImpl for Checked {
    fn name(&self) -> &str {
        match self.operation {
            Operation::Add => "checked_add",
            Operation::Subtract => "checked_subtract",
            Operation::Multiply => "checked_multiply",
            Operation::Negate => "checked_negate",
            Operation::Widen => "widened",
            Operation::Narrow => "checked_sum",
            Operation::ToDecimal => "spelled_decimal",
        }
    }

    /// That of the operator it stands for, since other nodes of the plan refer to it by name.
    fn schema_name(&self, arguments: &[Expr]) -> Result<String> {
        let binary = |operator| {
            let [left, right] = arguments else { return None };
            Some(binary_expr(left.clone(), operator, right.clone()))
        };
        let original = match self.operation {
            Operation::Add => binary(Operator::Plus),
            Operation::Subtract => binary(Operator::Minus),
            Operation::Multiply => binary(Operator::Multiply),
            Operation::Negate => arguments.first().map(|operand| -operand.clone()),
            Operation::Widen | Operation::ToDecimal => arguments.first().cloned(),
            Operation::Narrow => None,
        };
        Ok(original.map_or_else(|| self.name().to_owned(), |expr| expr.schema_name().to_string()))
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.result.clone())
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs) -> Result<FieldRef> {
        let is_nullable = call.arg_fields.iter().any(|field| field.is_nullable());
        Ok(Arc::new(Field::new(self.name(), self.result.clone(), is_nullable)))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let unary =
            |operand: &ColumnarValue, kernel: &dyn Fn(ArrayRef) -> Result<ArrayRef, ArrowError>| {
                Ok(ColumnarValue::Array(kernel(operand.to_array(call.number_rows)?)?))
            };
        let result = match (self.operation, &call.args[..]) {
            (Operation::Add, [left, right]) => datum::apply(left, right, numeric::add),
            (Operation::Subtract, [left, right]) => datum::apply(left, right, numeric::sub),
            (Operation::Multiply, [left, right]) => datum::apply(left, right, numeric::mul),
            (Operation::Negate, [operand]) => unary(operand, &|values| numeric::neg(&values)),
            (Operation::Widen | Operation::Narrow, [operand]) => {
                unary(operand, &|values| convert(&values, &self.result))
            }
            (Operation::ToDecimal, [operand]) => {
                unary(operand, &|floats| to_decimals(&floats, &self.result))
            }
            _ => return internal_err!("{} has the wrong number of arguments", self.name()),
        };
        result.map_err(|error| self.explain(error))
    }
}

fn convert(values: &ArrayRef, to: &DataType) -> Result<ArrayRef, ArrowError> {
    let strictly = |values: &ArrayRef, to: &DataType| {
        cast_with_options(values, to, &CastOptions { safe: false, ..CastOptions::default() })
    };
    if [values.data_type(), to].iter().any(|side| matches!(side, DataType::Duration(_))) {
        return strictly(&strictly(values, &DataType::Int64)?, to);
    }
    match values.as_primitive_opt::<Int64Type>() {
        // Every one fits, and the cast kernel would spend longer checking that than the sum takes.
        Some(integers) => {
            Ok(Arc::new(integers.unary::<_, Decimal128Type>(i128::from).with_data_type(to.clone())))
        }
        None => strictly(values, to),
    }
}

/// Arrow scales in floating point, which makes 4321.069999999999488 of 4321.07, so that it no longer
/// equals a decimal of the same spelling. Its result stands only where there is rounding to do, or
/// the scaled value is small enough to be right.
fn to_decimals(floats: &ArrayRef, to: &DataType) -> Result<ArrayRef, ArrowError> {
    use DataType::*;
    const SURE_DIGITS: i32 = 15;

    let rounded = convert(floats, to)?;
    let (
        Decimal32(_, scale) | Decimal64(_, scale) | Decimal128(_, scale) | Decimal256(_, scale),
        Some(floats),
    ) = (to, floats.as_primitive_opt::<Float64Type>())
    else {
        return Ok(rounded);
    };
    let sure = 10_f64.powi(SURE_DIGITS - i32::from(*scale));
    let large = floats.unary_opt::<_, Float64Type>(|float| (float.abs() >= sure).then_some(float));
    let spelled = cast::exact(&(Arc::new(large) as ArrayRef), to)
        .map_err(|error| ArrowError::ExternalError(Box::new(error)))?
        .array;
    zip(&is_not_null(&spelled)?, &spelled, &rounded)
}

impl Checked {
    fn explain(&self, error: DataFusionError) -> DataFusionError {
        let DataFusionError::ArrowError(cause, _) = &error else { return error };
        let what = match (self.operation, &**cause) {
            (Operation::Narrow, _) => "a sum",
            (_, ArrowError::ArithmeticOverflow(detail)) => {
                detail.trim_start_matches("Overflow happened on: ")
            }
            _ => return error,
        };
        let help = match &self.result {
            DataType::Duration(_) => "Add up their seconds instead, with extract(epoch FROM ...).",
            integer if integer.is_integer() => "Cast the values to DECIMAL(38, 0) or DOUBLE first.",
            _ => "Cast the values to a DECIMAL of up to 76 digits or DOUBLE first.",
        };
        let error =
            Error::failed(format!("overflow in SQL: {what} does not fit in {}", self.result))
                .with_help(help);
        Failure::from(error).into()
    }
}
