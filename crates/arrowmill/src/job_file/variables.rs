//! `${NAME}` in the values of a job file.

use std::env::VarError;

use arrowmill_formats::{Error, Excerpt, Result};
use indexmap::IndexMap;

use super::node::{Content, Node};
use super::transforms::is_sql;

/// The values of `--var`. The environment stands behind them.
#[derive(Clone, Default)]
pub(super) struct Variables(IndexMap<String, String>);

impl Variables {
    pub(super) fn set(&mut self, name: String, value: String) {
        self.0.insert(name, value);
    }

    pub(super) fn given(&self) -> impl Iterator<Item = (&String, &String)> {
        self.0.iter()
    }

    /// The tree with every `${NAME}` outside SQL replaced.
    pub(super) fn expand(&self, root: &Node) -> Result<Node> {
        let mut root = root.clone();
        self.expand_node(&mut root, &[])?;
        Ok(root)
    }

    fn expand_node(&self, node: &mut Node, keys: &[&str]) -> Result<()> {
        match (&mut node.content, is_sql(keys)) {
            (Content::Null(_), _) | (Content::Text(_), true) => {}
            (Content::Text(text), _) => *text = self.expand_text(text)?,
            (Content::List(items), _) => {
                for (item, number) in items.iter_mut().zip(1_usize..) {
                    self.expand_node(item, keys).map_err(|error| match keys {
                        ["transforms" | "sinks", _, "steps"] => error.under(number.to_string()),
                        _ => error,
                    })?;
                }
            }
            (Content::Map(entries), _) => {
                for entry in entries {
                    self.expand_node(&mut entry.node, &[keys, &[&entry.key]].concat())
                        .map_err(|error| error.under(&entry.key))?;
                }
            }
        }
        Ok(())
    }

    pub(super) fn expand_text(&self, mut rest: &str) -> Result<String> {
        let mut expanded = String::new();
        while let Some((before, after)) = rest.split_once("${") {
            expanded.push_str(before);
            if before.ends_with('$') {
                expanded.push('{');
                rest = after;
                continue;
            }
            let (name, after) = split_name(after).ok_or_else(|| {
                Error::invalid("`${` must be followed by a variable's name and `}`").with_help(
                    "A name has letters, digits and underscores. For `${` as text, write `$${`.",
                )
            })?;
            expanded.push_str(&self.value(name)?);
            rest = after;
        }
        Ok(expanded + rest)
    }

    fn value(&self, name: &str) -> Result<String> {
        let found = self.0.get(name).cloned().map_or_else(|| std::env::var(name), Ok);
        found.map_err(|error| {
            let fault = if error == VarError::NotPresent { "is not set" } else { "is not UTF-8" };
            Error::invalid(format!("the variable `{name}` {fault}"))
                .with_help(format!("Give it with --var {name}=VALUE, or in the environment."))
        })
    }

    /// Refuses `${NAME}` in SQL, which would otherwise be compared as text without a word. Inside
    /// quotes it is let through unless such a variable exists, as `regexp_replace` has a use for it.
    pub(super) fn refuse_in_sql(&self, sql: &str) -> Result<()> {
        for (start, opening) in sql.match_indices("${") {
            let Some((name, after)) = split_name(&sql[start + opening.len()..]) else { continue };
            let is_quoted = sql[..start].matches('\'').count() % 2 == 1;
            if !is_quoted || self.value(name).is_ok() {
                return Err(Error::invalid(format!("`${{{name}}}` is not replaced inside SQL"))
                    .with_help(format!(
                        "Write ${name}, with no braces or quotes, and bind it with --var {name}=VALUE."
                    ))
                    .with_excerpt(Excerpt::new("SQL", sql, start..sql.len() - after.len())));
            }
        }
        Ok(())
    }
}

/// Splits `NAME}rest`.
fn split_name(text: &str) -> Option<(&str, &str)> {
    let is_name = |name: &str| {
        name.starts_with(|first: char| !first.is_ascii_digit())
            && name.chars().all(|c| c.is_alphanumeric() || c == '_')
    };
    text.split_once('}').filter(|(name, _)| is_name(name))
}
