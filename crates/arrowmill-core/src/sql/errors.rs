//! DataFusion's errors in our terms: a place, a cause and a next step.

use std::ops::Range;

use arrow::error::ArrowError;
use arrowmill_formats::{Error, ErrorKind, Excerpt, names};
use datafusion::error::DataFusionError;
use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::parser::ParserError;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use super::spelling::missing_column;
use crate::failure::{Cure, Failure};

/// Operators by the name under which they take memory: what users call each, and the remedy.
const OPERATORS: &[(&str, &str, &str)] = &[
    (
        "HashJoin",
        "a hash join",
        "join on fewer columns or rows; NOT IN cannot spill, but NOT EXISTS can",
    ),
    (
        "NestedLoop",
        "a join without an equality",
        "add an equality to the join, so that it can spill",
    ),
    ("CrossJoin", "a cross join", "add an equality to the join, so that it can spill"),
    ("SMJ", "a sort-merge join", "lower --threads"),
    ("Sort", "a sort", "lower --threads"),
    ("TopK", "a sort with a LIMIT", "lower the LIMIT, or leave it out so that the sort can spill"),
    (
        "Aggregate",
        "a GROUP BY or an aggregate",
        "avoid aggregates that keep every value, such as median and array_agg",
    ),
    ("Repartition", "a shuffle between threads", "lower --threads"),
    ("Recursive", "a recursive query", "make each step of it smaller"),
];

/// Explains an error that has no place in the query's text. One of ours that passed through
/// DataFusion comes out as it went in; any other gets `kind`.
pub(crate) fn failure_of(error: &DataFusionError, kind: ErrorKind) -> Failure {
    let root = error.find_root();
    let (message, cure) = match root {
        DataFusionError::External(cause) => {
            match (cause.downcast_ref::<Failure>(), cause.downcast_ref::<Error>()) {
                (Some(failure), _) => return failure.clone(),
                (_, Some(error)) => return error.clone().into(),
                _ => (cause.to_string(), None),
            }
        }
        DataFusionError::ResourcesExhausted(detail) => return out_of_room(detail),
        DataFusionError::ArrowError(cause, _) => match &**cause {
            ArrowError::CastError(message) | ArrowError::ParseError(message) => {
                (message.clone(), Some(Cure::OtherTypes))
            }
            ArrowError::DivideByZero => {
                let error = Error::new(kind, "division by zero in SQL");
                return error.with_help("Divide by NULLIF(divisor, 0) to get NULL instead.").into();
            }
            other => (other.to_string(), None),
        },
        DataFusionError::Plan(_) | DataFusionError::Internal(_) => {
            (root.message().into_owned(), Some(Cure::OtherTypes))
        }
        _ => (root.message().into_owned(), None),
    };
    Failure { error: Error::new(kind, sentence(&message)), cure }
}

fn out_of_room(detail: &str) -> Failure {
    tracing::debug!(detail, "SQL ran out of room");
    if detail.contains("DiskManager is disabled") {
        let error =
            Error::failed("SQL has to spill to disk, but the temporary folder cannot be written");
        return error.with_help("Choose another with --temp-dir.").into();
    }
    // The operator that holds the most is listed after the one that asked.
    let holder = detail.split_once('\n').map_or(detail, |(_, holders)| holders.trim_start());
    let named_in = |text: &str| OPERATORS.iter().find(|(name, ..)| text.contains(name));
    let Some((name, operator, remedy)) =
        holder.lines().next().and_then(named_in).or(named_in(detail))
    else {
        let error = Error::failed(format!("SQL ran out of memory: {}", sentence(detail)));
        return error.with_help("Raise --memory.").into();
    };
    let error = Error::failed(format!("{operator} needs more memory than the budget allows"))
        .with_help(format!("Raise --memory, or {remedy}."));
    Failure { error, cure: (*name == "HashJoin").then_some(Cure::SpillingJoins) }
}

/// One line that starts as our messages do and has no full stop.
fn sentence(message: &str) -> String {
    let message = message.split("\nThis issue was likely caused").next().unwrap_or(message);
    let line = message.split_whitespace().collect::<Vec<_>>().join(" ");
    let mut letters = line.trim_end_matches('.').chars();
    match (letters.next(), letters.clone().next()) {
        (Some(first), Some(second)) if second.is_lowercase() => {
            first.to_lowercase().chain(letters).collect()
        }
        _ => line,
    }
}

/// Shows mistakes at their place in a query.
pub(super) struct Mistakes<'a> {
    pub(super) text: &'a str,
    pub(super) tokens: &'a [TokenWithSpan],
}

impl Mistakes<'_> {
    pub(super) fn in_syntax(&self, error: &DataFusionError) -> Error {
        let message = match error.find_root() {
            DataFusionError::SQL(cause, _) => match &**cause {
                ParserError::ParserError(message) | ParserError::TokenizerError(message) => {
                    message.clone()
                }
                ParserError::RecursionLimitExceeded => "it is nested too deeply".to_owned(),
            },
            other => other.message().into_owned(),
        };
        let (cause, place) = message.rsplit_once(" at Line: ").unwrap_or((&message, ""));
        let place = place
            .split_once(", Column: ")
            .and_then(|(line, column)| line.parse().ok().zip(column.parse().ok()));
        let start =
            place.map_or(self.text.trim_end().len(), |(line, column)| self.offset(line, column));
        let token =
            self.tokens.iter().map(|token| self.range(token)).find(|range| range.start == start);
        let error = Error::invalid(format!("the SQL is not valid: {}", sentence(cause)));
        self.at(error, token.unwrap_or(start..start))
    }

    pub(super) fn in_plan(
        &self,
        error: &DataFusionError,
        state: &SessionState,
        job_tables: &[String],
    ) -> Failure {
        let error = error.iter().next().unwrap_or(error);
        let message = error.find_root().message();
        let quoted_name = message.split('\'').nth(1).unwrap_or_default();
        let (failure, word): (Failure, _) = if let Some((column, in_scope)) = missing_column(error)
        {
            let mut choices: Vec<_> = in_scope.iter().map(|column| column.name()).collect();
            let qualified: Vec<_> = in_scope.iter().map(|column| column.flat_name()).collect();
            if choices.contains(&column.name()) {
                choices = qualified.iter().map(String::as_str).collect();
            }
            let error = Error::invalid(format!("there is no column `{}`", column.flat_name()))
                .with_help(names::suggest(column.name(), choices));
            (Failure::curable(error, Cure::MoreColumns), column.name())
        } else if message.starts_with("table '") && message.ends_with("not found") {
            let name = quoted_name.rsplit('.').next().unwrap_or_default();
            let error = Error::invalid(format!("there is no table `{name}`"))
                .with_help(names::suggest(name, job_tables.iter().map(String::as_str)));
            (error.into(), name)
        } else if message.starts_with("Invalid function") {
            let functions = state.scalar_functions().keys();
            let functions = functions
                .chain(state.aggregate_functions().keys())
                .chain(state.window_functions().keys());
            let mut functions: Vec<_> = functions.map(String::as_str).collect();
            functions.sort_unstable();
            let error = Error::invalid(format!("there is no function `{quoted_name}`"))
                .with_help(names::suggest(quoted_name, functions));
            (error.into(), quoted_name)
        } else if let Some((_, rest)) = message.split_once(", but received ")
            && let Some((received, _)) = rest.split_once(" (DataType")
        {
            let error = Error::invalid(format!(
                "`{quoted_name}` cannot take a value of type {received} here"
            ))
            .with_help("Convert it with CAST, or declare the column with `types.COLUMN`.");
            (Failure::curable(error, Cure::OtherTypes), quoted_name)
        } else {
            (failure_of(error, ErrorKind::Invalid), "")
        };
        let span = error.diagnostic().and_then(|diagnostic| diagnostic.span);
        failure.map(|explained| match span {
            Some(span) => self.at(
                explained,
                self.offset(span.start.line, span.start.column)
                    ..self.offset(span.end.line, span.end.column),
            ),
            None => self.at_word(explained, word),
        })
    }

    /// Points at the first use of a name or a placeholder, if there is one.
    pub(super) fn at_word(&self, error: Error, name: &str) -> Error {
        let is_it = |token: &&TokenWithSpan| match &token.token {
            Token::Word(word) => names::equal_ignoring_case(&word.value, name),
            Token::Placeholder(placeholder) => placeholder == name,
            _ => false,
        };
        match self.tokens.iter().find(is_it) {
            Some(token) => self.at(error, self.range(token)),
            None => error,
        }
    }

    fn at(&self, error: Error, range: Range<usize>) -> Error {
        error.with_excerpt(Excerpt::new("SQL", self.text, range.start..range.end.max(range.start)))
    }

    fn range(&self, token: &TokenWithSpan) -> Range<usize> {
        let (start, end) = (token.span.start, token.span.end);
        self.offset(start.line, start.column)..self.offset(end.line, end.column)
    }

    /// The byte at a line and a character, both counted from 1.
    fn offset(&self, line: u64, column: u64) -> usize {
        let lines_before = self.text.split_inclusive('\n').take(line.saturating_sub(1) as usize);
        let start: usize = lines_before.map(str::len).sum();
        let within = self.text[start..].char_indices().nth(column.saturating_sub(1) as usize);
        within.map_or(self.text.len(), |(offset, _)| start + offset)
    }
}
