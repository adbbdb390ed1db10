//! Makes an unquoted name match exactly, else ignoring case where that is unambiguous.
//!
//! DataFusion can only lower-case names or take them as written. We take them as written, and
//! respell those that would find nothing: first the ones with a single candidate in the whole
//! query, then the ones that DataFusion reports as missing from their own scope.

use std::collections::{HashMap, HashSet};
use std::ops::ControlFlow;
use std::sync::Arc;

use arrow::datatypes::{Field, Schema, SchemaRef};
use arrowmill_formats::names;
use datafusion::common::{Column, SchemaError};
use datafusion::error::DataFusionError;
use datafusion::execution::SessionState;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{
    Ident, JoinConstraint, JoinOperator, Query, Select, SelectItem, TableAlias, TableFactor, Visit,
    Visitor,
};
use datafusion::sql::sqlparser::tokenizer::{Span, Token, TokenWithSpan, Word};

/// The names that a query makes up itself, and those it joins on with `USING`.
#[derive(Default)]
pub(super) struct Definitions {
    aliases: Vec<Ident>,
    using: Vec<String>,
    /// The spellings that each token has had, so that respelling cannot go round in circles.
    tried: HashSet<(Span, String)>,
}

impl Definitions {
    pub(super) fn of(statement: &Statement) -> Self {
        let mut definitions = Self::default();
        if let Statement::Statement(statement) = statement {
            let ControlFlow::Continue(()) = statement.visit(&mut definitions);
        }
        definitions
    }

    /// Respells each unquoted word that matches one known name only, and only by ignoring case.
    pub(super) fn respell(&self, tokens: &mut [TokenWithSpan], tables: &[(String, SchemaRef)]) {
        let fields =
            || tables.iter().flat_map(|(_, schema)| schema.flattened_fields()).map(Field::name);
        let aliases = self.aliases.iter().map(|alias| &alias.value);
        let of_fields = spellings(fields());
        let of_all = spellings(fields().chain(tables.iter().map(|(name, _)| name)).chain(aliases));
        let mut follows_period = false;
        for token in tokens {
            let is_period = token.token == Token::Period;
            if let Some(word) = unquoted(token) {
                // DataFusion does not say which fields a struct has, so a field comes before an alias.
                let key = word.value.to_lowercase();
                let candidates =
                    of_fields.get(&key).filter(|_| follows_period).or(of_all.get(&key));
                if let Some([only]) = candidates.map(Vec::as_slice) {
                    word.value = (*only).to_owned();
                }
            }
            follows_period = is_period;
        }
    }

    /// Respells the columns that `error` reports as missing, where their scope has one match.
    /// Gives whether anything changed.
    pub(super) fn respell_missing(
        &mut self,
        tokens: &mut [TokenWithSpan],
        error: &DataFusionError,
    ) -> bool {
        let tried_before = self.tried.len();
        for error in error.iter() {
            let Some((missing, in_scope)) = missing_column(error) else { continue };
            let Some(meant) = only_match(missing, in_scope) else { continue };
            let place = error.diagnostic().and_then(|diagnostic| diagnostic.span);
            let is_alias = |span| self.aliases.iter().any(|alias| alias.span == span);
            let qualifiers =
                missing.relation.iter().zip(&meant.relation).map(|(a, b)| (a.table(), b.table()));
            for (written, spelling) in qualifiers.chain([(missing.name(), meant.name())]) {
                for token in tokens
                    .iter_mut()
                    .filter(|token| covers(place, token.span) && !is_alias(token.span))
                {
                    let span = token.span;
                    if let Some(word) =
                        unquoted(token).filter(|word| word.value == written && written != spelling)
                        && self.tried.insert((span, spelling.to_owned()))
                    {
                        word.value = spelling.to_owned();
                    }
                }
            }
        }
        self.tried.len() > tried_before
    }

    pub(super) fn align_using_columns(&self, mut schemas: Vec<SchemaRef>) -> Vec<SchemaRef> {
        for name in &self.using {
            let mut spelling = None;
            for schema in &mut schemas {
                let Some(index) =
                    names::find(name, schema.fields().iter().map(|field| field.name().as_str()))
                else {
                    continue;
                };
                let spelling = spelling.get_or_insert_with(|| schema.field(index).name().clone());
                if schema.field_with_name(spelling).is_err() {
                    let mut fields = schema.fields().to_vec();
                    fields[index] = Arc::new(schema.field(index).clone().with_name(&*spelling));
                    *schema = Arc::new(Schema::new(fields));
                }
            }
        }
        schemas
    }

    fn add_table_alias(&mut self, alias: &TableAlias) {
        self.aliases.push(alias.name.clone());
        self.aliases.extend(alias.columns.iter().map(|column| column.name.clone()));
    }
}

impl Visitor for Definitions {
    type Break = std::convert::Infallible;

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<Self::Break> {
        for table in query.with.iter().flat_map(|with| &with.cte_tables) {
            self.add_table_alias(&table.alias);
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &Select) -> ControlFlow<Self::Break> {
        for item in &select.projection {
            if let SelectItem::ExprWithAlias { alias, .. } = item {
                self.aliases.push(alias.clone());
            }
        }
        for join in select.from.iter().flat_map(|from| &from.joins) {
            use JoinOperator::{FullOuter, Inner, Join, Left, LeftOuter, Right, RightOuter};
            if let Join(on) | Inner(on) | Left(on) | LeftOuter(on) | Right(on) | RightOuter(on)
            | FullOuter(on) = &join.join_operator
                && let JoinConstraint::Using(columns) = on
            {
                let columns = columns.iter().filter_map(|column| column.0.last()?.as_ident());
                self.using.extend(
                    columns
                        .filter(|name| name.quote_style.is_none())
                        .map(|name| name.value.clone()),
                );
            }
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, table: &TableFactor) -> ControlFlow<Self::Break> {
        if let TableFactor::Table { alias: Some(alias), .. }
        | TableFactor::Derived { alias: Some(alias), .. }
        | TableFactor::UNNEST { alias: Some(alias), .. }
        | TableFactor::NestedJoin { alias: Some(alias), .. } = table
        {
            self.add_table_alias(alias);
        }
        ControlFlow::Continue(())
    }
}

/// The distinct spellings of each name, by its lower-case form.
fn spellings<'a>(names: impl Iterator<Item = &'a String>) -> HashMap<String, Vec<&'a str>> {
    let mut spellings: HashMap<_, Vec<&str>> = HashMap::new();
    for name in names {
        let known = spellings.entry(name.to_lowercase()).or_default();
        if !known.contains(&name.as_str()) {
            known.push(name);
        }
    }
    spellings
}

/// The name and schema of each table in the session that one of `wanted` means.
pub(super) async fn visible_tables(
    state: &SessionState,
    wanted: &[String],
) -> Vec<(String, SchemaRef)> {
    let Ok(schema) = state.schema_for_ref("any") else { return Vec::new() };
    let mut tables = Vec::new();
    for name in schema.table_names() {
        if wanted.iter().any(|wanted| names::equal_ignoring_case(wanted, &name))
            && let Ok(Some(table)) = schema.table(&name).await
        {
            tables.push((name, table.schema()));
        }
    }
    tables
}

/// The column that `error` could not find, and those it looked among.
pub(super) fn missing_column(error: &DataFusionError) -> Option<(&Column, &[Column])> {
    match error.find_root() {
        DataFusionError::SchemaError(error, _) => match &**error {
            SchemaError::FieldNotFound { field, valid_fields } => Some((field, valid_fields)),
            _ => None,
        },
        _ => None,
    }
}

fn only_match<'a>(missing: &Column, in_scope: &'a [Column]) -> Option<&'a Column> {
    let in_table = |column: &&Column| match (&missing.relation, &column.relation) {
        (None, _) => true,
        (Some(wanted), Some(table)) => names::equal_ignoring_case(wanted.table(), table.table()),
        (Some(_), None) => false,
    };
    let mut candidates: Vec<_> = in_scope.iter().filter(in_table).collect();
    // As everywhere in SQL, the name of an output column hides that of an input column.
    let is_alias = |column: &&Column| {
        column.relation.is_none() && names::equal_ignoring_case(column.name(), missing.name())
    };
    if candidates.iter().any(is_alias) {
        candidates.retain(is_alias);
    }
    let mut seen = HashSet::new();
    candidates.retain(|column| seen.insert(column.name()));
    Some(candidates[names::find(missing.name(), candidates.iter().map(|column| column.name()))?])
}

/// Whether the token at `span` starts within `place`. Without a known place, any token may.
fn covers(place: Option<datafusion::common::Span>, span: Span) -> bool {
    let at = (span.start.line, span.start.column);
    place.is_none_or(|place| {
        ((place.start.line, place.start.column)..(place.end.line, place.end.column)).contains(&at)
    })
}

fn unquoted(token: &mut TokenWithSpan) -> Option<&mut Word> {
    match &mut token.token {
        Token::Word(word) if word.quote_style.is_none() => Some(word),
        _ => None,
    }
}
