//! A described table or query, as the engine reads it.

use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use arrowmill_core::{Profile, Scan, SourceContext, Table, Token};
use arrowmill_formats::values::Rules;
use arrowmill_formats::{Chunk, Error, Result, names};
use async_trait::async_trait;
use futures::stream::{self, BoxStream, StreamExt};

use super::filters::{Operand, Translator};
use super::{Compare, Database, Description, Relation, Select, SelectOptions, Shape};
use crate::relational::cursor::{Cursor, Increment, Subject};

/// What `Source::open` answers for `database`.
pub(crate) async fn open<D: Database>(
    database: D,
    options: &SelectOptions,
    context: &SourceContext,
) -> Result<Arc<dyn Table>> {
    let (relation, rules) = (options.relation()?, options.rules()?);
    let mut description = database.describe(&relation).await?;
    if let Relation::Table(table) = &relation {
        description.from.get_or_insert_with(|| table.quoted(D::DIALECT));
    } else if description.columns.is_empty() {
        return Err(Error::failed("the query gives no columns")
            .with_help("Give a statement that returns rows, such as a SELECT.")
            .under("query"));
    }
    let mut table = SqlTable::new(database, relation, description, &rules, context)?;
    if let Some(column) = &options.cursor.cursor {
        table.increment = Some(table.increment(column, options, &rules, context).await?);
    }
    Ok(Arc::new(table))
}

/// What `Source::reopen` answers, given the description that the client has packed.
pub(crate) fn reopen<D: Database>(
    database: D,
    description: Description<D::Native>,
    options: &SelectOptions,
    context: &SourceContext,
) -> Result<Arc<dyn Table>> {
    let (relation, rules) = (options.relation()?, options.rules()?);
    Ok(Arc::new(SqlTable::new(database, relation, description, &rules, context)?))
}

struct SqlTable<D: Database> {
    database: Arc<D>,
    relation: Relation,
    description: Description<D::Native>,
    /// The names that the job knows, with the types that the server gives.
    native: Schema,
    schema: SchemaRef,
    increment: Option<Increment>,
}

impl<D: Database> SqlTable<D> {
    fn new(
        database: D,
        relation: Relation,
        description: Description<D::Native>,
        rules: &Rules,
        context: &SourceContext,
    ) -> Result<Self> {
        let fields: Vec<_> = description.columns.iter().map(|it| it.field.clone()).collect();
        let native = Shape::named(&fields, context);
        let schema = Shape::declared(&native, rules)?;
        let database = Arc::new(database);
        Ok(Self { database, relation, description, native, schema, increment: None })
    }

    fn every_column(&self) -> Vec<usize> {
        (0..self.native.fields().len()).collect()
    }

    /// The columns to ask the server for.
    fn fetched(&self, scan: &Scan) -> Vec<usize> {
        if self.description.from.is_none() || self.increment.is_some() {
            return self.every_column();
        }
        if !scan.columns.is_empty() {
            return scan.columns.clone();
        }
        // Rows are only counted, so take a column that is short and has no value to refuse.
        let cost = |&column: &usize| {
            let kind = self.native.field(column).data_type();
            (!kind.is_integer(), !kind.is_string())
        };
        self.every_column().into_iter().min_by_key(cost).into_iter().collect()
    }

    fn select(
        &self,
        columns: &[usize],
        conditions: Vec<String>,
        limit: Option<usize>,
    ) -> Select<D::Native> {
        let Description { from, columns: all, .. } = &self.description;
        let columns: Vec<_> = columns.iter().filter_map(|&at| all.get(at).cloned()).collect();
        let conditions = if from.is_some() { conditions } else { Vec::new() };
        let is_whole_query = matches!(self.relation, Relation::Query(_))
            && columns.len() == all.len()
            && columns.iter().all(|column| column.expression.is_none())
            && conditions.is_empty()
            && limit.is_none();
        let (relation, from) = (self.relation.clone(), from.clone().filter(|_| !is_whole_query));
        Select { dialect: D::DIALECT, relation, from, columns, conditions, limit }
    }

    fn select_for(&self, scan: &Scan) -> Select<D::Native> {
        let columns = self.description.columns.iter().zip(self.schema.fields());
        let unconverted = columns.filter(|(it, field)| it.field.data_type() == field.data_type());
        let operands = unconverted.map(|(column, field)| Operand {
            name: field.name(),
            sql: column.sql_name(D::DIALECT),
            data_type: field.data_type(),
            compare: column.compare,
        });
        let translator = Translator { dialect: D::DIALECT, operands: operands.collect() };
        // Rows that only the engine filters out must not count towards the limit.
        let limit = scan.limit.filter(|_| scan.filters().is_empty());
        self.select(&self.fetched(scan), translator.conditions(scan.filters()), limit)
    }

    /// Starts to read what lies beyond the job's position. Rows are told apart by all their
    /// columns, and the position is about all rows, so nothing but the cursor is pushed down.
    async fn increment(
        &self,
        name: &str,
        options: &SelectOptions,
        rules: &Rules,
        context: &SourceContext,
    ) -> Result<Increment> {
        let index = Cursor::find(name, &self.native)?;
        let (column, field) = (&self.description.columns[index], self.schema.field(index));
        let native = column.field.data_type();
        let is_named = |(it, _): &(String, _)| names::equal_ignoring_case(it, field.name());
        // A number that arrives as text would put 10 before 9.
        if native.is_string()
            && field.data_type().is_string()
            && column.compare != Compare::Text
            && !rules.named_types().iter().any(is_named)
        {
            let name = field.name();
            return Err(Error::invalid(format!(
                "the cursor {name:?} arrives as text, whose order may not be that of its values"
            ))
            .with_help(format!(
                "Declare how to order it, such as `types.{name}=bigint` or `=text`."
            ))
            .under("cursor"));
        }
        let is_native = !native.is_string() && !native.is_floating();
        let ordered_as = if is_native { native } else { field.data_type() };
        let subject = match (&self.relation, &self.description.from) {
            (Relation::Query(query), _) => Subject::query(self.database.place(), query.text()),
            (_, from) => Subject::table(self.database.place(), from.clone().unwrap_or_default()),
        };
        let cursor =
            Cursor::new(&options.cursor, subject, &self.native, index, ordered_as, context)?;
        let is_pushed = is_native && column.compare == Compare::Exact;
        let bound = cursor.bound().filter(|_| is_pushed);
        let condition = bound.and_then(|bound| D::DIALECT.literal(&bound, 0)).map(|bound| {
            let column = column.sql_name(D::DIALECT);
            format!("({column} >= {bound} OR {column} IS NULL)")
        });
        let select = self.select(&self.every_column(), condition.into_iter().collect(), None);
        let splits = self.database.splits(&select).await?;
        let database = Arc::clone(&self.database);
        let chunks = stream::iter(splits).flat_map(move |split| database.stream(&select, &split));
        cursor.sift(chunks.boxed()).await
    }
}

#[async_trait]
impl<D: Database> Table for SqlTable<D> {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn profile(&self) -> Profile {
        let mut profile = Profile::default();
        // A statement that may change something must not run twice.
        profile.rereadable = match &self.relation {
            Relation::Table(_) => true,
            Relation::Query(query) => query.only_reads(),
        };
        (profile.rows, profile.bytes) = (self.description.rows, self.description.bytes);
        profile.backlog = self.increment.as_ref().map(Increment::backlog).unwrap_or_default();
        profile
    }

    async fn splits(&self, scan: &Scan) -> Result<Vec<Token>> {
        match self.increment {
            Some(_) => Ok(vec![Token::default()]),
            None => self.database.splits(&self.select_for(scan)).await,
        }
    }

    fn read(&self, split: &Token, scan: &Scan) -> BoxStream<'static, Result<Chunk>> {
        match (Shape::new(&self.schema, &scan.columns, &self.fetched(scan)), &self.increment) {
            (Err(error), _) => stream::iter([Err(error)]).boxed(),
            (Ok(shape), Some(increment)) => shape.over(increment.chunks()),
            (Ok(shape), None) => shape.over(self.database.stream(&self.select_for(scan), split)),
        }
    }

    fn position(&self) -> Result<Option<Token>> {
        self.increment.as_ref().map_or(Ok(None), Increment::position)
    }

    async fn describe(&self, _scan: &Scan) -> Result<Token> {
        let mut description = self.description.clone();
        // With names that are told apart already, executors have nothing to warn of.
        for (column, named) in description.columns.iter_mut().zip(self.native.fields()) {
            column.reference = Some(column.sql_name(D::DIALECT));
            column.field.set_name(named.name());
        }
        self.database.pack(description)
    }
}
