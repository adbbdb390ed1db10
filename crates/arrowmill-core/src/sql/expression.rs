//! One SQL expression over the columns of a batch, under the same rules as a query.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch};
use arrow::datatypes::{DataType, SchemaRef};
use arrowmill_formats::{Error, ErrorKind, Result};
use datafusion::common::DFSchema;
use datafusion::common::tree_node::TreeNode;
use datafusion::error::DataFusionError;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{EmptyRelation, Expr, LogicalPlan, Projection};
use datafusion::optimizer::Optimizer;
use datafusion::optimizer::simplify_expressions::SimplifyExpressions;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::sql::sqlparser::ast::ExprWithAlias;
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};

use super::errors::{Mistakes, failure_of};
use super::spelling::Definitions;
use super::{Session, literals, vars};
use crate::Context;
use crate::failure::{Failure, Outcome};

/// An expression that is ready to be evaluated. Clones are cheap.
#[derive(Debug, Clone)]
pub struct Expression {
    physical: Arc<dyn PhysicalExpr>,
    data_type: DataType,
    columns: Vec<usize>,
}

impl Expression {
    /// Plans `text` over the columns of `schema`. A mistake in it is an invalid option.
    pub fn new(text: &str, schema: &SchemaRef, context: &Context) -> Result<Self> {
        Self::parse(text, schema, context, false).map_err(|failure| failure.error)
    }

    /// Like [`new`](Self::new), with `$name` bound as in a query.
    pub(crate) fn with_variables(
        text: &str,
        schema: &SchemaRef,
        context: &Context,
    ) -> Outcome<Self> {
        Self::parse(text, schema, context, true)
    }

    fn parse(text: &str, schema: &SchemaRef, context: &Context, binds: bool) -> Outcome<Self> {
        let session = Session::new(&context.attempt, None);
        let session = session.map_err(|error| failure_of(&error, ErrorKind::Failed).error)?;
        let state = session.state();

        let tokens = Tokenizer::new(&GenericDialect, text).tokenize_with_location();
        let mut tokens = tokens.map_err(|error| {
            Mistakes { text, tokens: &[] }.in_syntax(&ParserError::from(error).into())
        })?;
        Definitions::default().respell(&mut tokens, &[(String::new(), Arc::clone(schema))]);
        let mistakes = Mistakes { text, tokens: &tokens };
        let mut parser = Parser::new(&GenericDialect).with_tokens_with_locations(tokens.clone());
        let parsed = parser.parse_expr();
        let parsed = parsed.and_then(|expr| parser.expect_token(&Token::EOF).map(|_| expr));
        let mut expr = parsed.map_err(|error| mistakes.in_syntax(&error.into()))?;
        literals::keep_digits(&mut expr);
        let bind = |plan: LogicalPlan| {
            if !binds {
                return Ok(plan);
            }
            let variables = &context.attempt.settings.vars;
            let values = vars::values(vars::placeholders(&plan)?, variables, &mistakes);
            plan.with_param_values(values.map_err(Failure::from)?)
        };
        let planned = Self::plan(ExprWithAlias { expr, alias: None }, schema, state, bind);
        let planned = planned.map_err(|error| mistakes.in_plan(&error, state, &[]))?;
        if is_volatile(&planned.physical) {
            context.attempt.volatile.lock().insert(Arc::clone(&context.stage));
        }
        Ok(planned)
    }

    /// Like [`new`](Self::new), for an expression that must be true, false or NULL.
    pub fn condition(text: &str, schema: &SchemaRef, context: &Context) -> Result<Self> {
        Self::new(text, schema, context)?.boolean(text)
    }

    pub(crate) fn boolean(self, text: &str) -> Result<Self> {
        match &self.data_type {
            DataType::Boolean => Ok(self),
            other => Err(Error::invalid(format!("`{text}` is no condition: it gives {other}"))
                .with_help("Compare it with something.")),
        }
    }

    fn plan(
        sql: ExprWithAlias,
        schema: &SchemaRef,
        state: &SessionState,
        bind: impl FnOnce(LogicalPlan) -> Result<LogicalPlan, DataFusionError>,
    ) -> Result<Self, DataFusionError> {
        let input = Arc::new(DFSchema::try_from(Arc::clone(schema))?);
        let expr = state.create_logical_expr_from_sql_expr(sql, &input)?;
        let needs_other_rows = expr.exists(|part| {
            Ok(matches!(
                part,
                Expr::AggregateFunction(_)
                    | Expr::WindowFunction(_)
                    | Expr::Exists(_)
                    | Expr::InSubquery(_)
                    | Expr::ScalarSubquery(_)
            ))
        })?;
        if needs_other_rows {
            return Err(DataFusionError::Plan("this must be worked out from one row".into()));
        }
        let used = expr.column_refs().into_iter().map(|column| input.index_of_column(column));
        let mut columns = used.collect::<Result<Vec<_>, _>>()?;
        columns.sort_unstable();

        // The rules that coerce types and check arithmetic work on plans.
        let rows = EmptyRelation { produce_one_row: false, schema: Arc::clone(&input) };
        let plan = Projection::try_new(vec![expr], Arc::new(LogicalPlan::EmptyRelation(rows)))?;
        let plan = bind(LogicalPlan::Projection(plan))?;
        let plan = state.analyzer().execute_and_check(plan, state.config_options(), |_, _| {})?;
        let simplifier = Optimizer::with_rules(vec![Arc::new(SimplifyExpressions::new())]);
        let expr = simplifier.optimize(plan, state, |_, _| {})?.expressions().pop();
        let expr = expr.ok_or_else(|| DataFusionError::Plan("it has no value".into()))?;
        let physical = state.create_physical_expr(expr.unalias(), &input)?;
        Ok(Self { data_type: physical.data_type(schema)?, physical, columns })
    }

    /// The type of its values.
    pub fn data_type(&self) -> &DataType {
        &self.data_type
    }

    /// The columns that it reads, ascending.
    pub fn columns(&self) -> &[usize] {
        &self.columns
    }

    /// DataFusion's form of it, as pruning takes it.
    pub fn physical(&self) -> &Arc<dyn PhysicalExpr> {
        &self.physical
    }

    /// Its value for each row of a batch that has the columns it was planned over.
    pub fn evaluate(&self, batch: &RecordBatch) -> Result<ArrayRef> {
        self.values(batch).map_err(|failure| failure.error)
    }

    pub(crate) fn values(&self, batch: &RecordBatch) -> Outcome<ArrayRef> {
        let values = self.physical.evaluate(batch).and_then(|it| it.into_array(batch.num_rows()));
        values.map_err(|error| failure_of(&error, ErrorKind::Failed))
    }

    /// For each row, whether a condition is true. NULL counts as false.
    pub fn holds(&self, batch: &RecordBatch) -> Result<BooleanArray> {
        let values = self.evaluate(batch)?;
        let flags = values.as_boolean_opt().ok_or_else(|| Error::failed("this is no condition"))?;
        Ok(match values.nulls() {
            Some(nulls) => BooleanArray::new(flags.values() & nulls.inner(), None),
            None => flags.clone(),
        })
    }
}
