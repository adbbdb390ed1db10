//! The option `path`: where in a document the records are.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use regex::Regex;

use crate::{Error, Result};

/// A checked `path`. Cheap to clone.
#[derive(Debug, Clone)]
pub(crate) struct Path {
    spelling: Arc<str>,
    test: Arc<Test>,
}

#[derive(Debug)]
enum Test {
    /// A name for each level. `None` is any name.
    Steps(Vec<Option<String>>),
    /// Sought in the names of all levels, joined by dots.
    Pattern(Regex),
}

/// How a place in a document stands to a path.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fit {
    /// The path names it.
    Here,
    /// The path may name something inside it.
    Inside,
    /// Neither.
    Nowhere,
}

/// How far down a path got where it could not go on. It tells an empty export from a wrong path.
#[derive(Debug, Default)]
pub(crate) struct DeadEnds {
    empty: usize,
    other: usize,
}

impl DeadEnds {
    /// There was nothing at all in a place that is `depth` levels down.
    pub(crate) fn empty(&mut self, depth: usize) {
        self.empty = self.empty.max(depth);
    }

    /// There was something else than the path names.
    pub(crate) fn other(&mut self, depth: usize) {
        self.other = self.other.max(depth);
    }

    /// Whether the path was right as far as any way went.
    pub(crate) fn is_for_want_of_data(&self) -> bool {
        self.empty > self.other
    }
}

impl Path {
    /// Takes the plain forms of JSONPath too, such as `$.data[*].rows`.
    pub(crate) fn parse(spelling: &str) -> Result<Self> {
        let refuse = |why: String, help: &str| {
            Error::invalid(format!("`path` {why}")).with_help(help).under("path")
        };
        let test = match spelling.strip_prefix('/').and_then(|rest| rest.strip_suffix('/')) {
            Some(pattern) => Test::Pattern(Regex::new(pattern).map_err(|error| {
                let error = error.to_string();
                let cause = error.lines().last().unwrap_or_default().trim_start_matches("error: ");
                refuse(format!("is no regular expression: {cause}"), "Correct it.")
            })?),
            None => Test::Steps(steps(spelling).ok_or_else(|| {
                refuse(
                    format!("cannot be read: {spelling}"),
                    "Write it as in `data.rows`, `data.*.rows` or `data.\"a.b\"`, and put a \
                     regular expression between slashes.",
                )
            })?),
        };
        Ok(Self { spelling: spelling.into(), test: Arc::new(test) })
    }

    /// The document itself.
    pub(crate) fn root() -> Self {
        Self { spelling: "$".into(), test: Arc::new(Test::Steps(Vec::new())) }
    }

    /// The members of what it names, unless its last step is no plain name.
    pub(crate) fn members(&self) -> Option<Self> {
        match &*self.test {
            Test::Steps(steps) if matches!(steps.last(), Some(Some(_))) => {
                Self::parse(&format!("{self}.*")).ok()
            }
            _ => None,
        }
    }

    /// `name` as a step of a path.
    pub(crate) fn step(name: &str) -> Cow<'_, str> {
        if name.is_empty() || name.contains(['.', '"', '\'', '\\', '[', '*', '/']) || name == "$" {
            return format!("\"{}\"", name.replace('\\', r"\\").replace('"', "\\\"")).into();
        }
        name.into()
    }

    /// How a place stands that is `depth` levels down, inside places that fit as `Inside`.
    /// `is_called` tests its own name, and `joined` gives the names of all levels.
    pub(crate) fn fit(
        &self,
        depth: usize,
        is_called: impl FnOnce(&str) -> bool,
        joined: impl FnOnce() -> String,
    ) -> Fit {
        let is_here = match (&*self.test, depth.checked_sub(1)) {
            (Test::Steps(steps), None) => steps.is_empty(),
            (Test::Steps(steps), Some(last)) => match steps.get(last) {
                Some(step) if step.as_deref().is_none_or(is_called) => depth == steps.len(),
                _ => return Fit::Nowhere,
            },
            (Test::Pattern(pattern), last) => last.is_some() && pattern.is_match(&joined()),
        };
        if is_here { Fit::Here } else { Fit::Inside }
    }

    /// How many levels it names, unless it is a regular expression.
    pub(crate) fn depth(&self) -> Option<usize> {
        match &*self.test {
            Test::Steps(steps) => Some(steps.len()),
            Test::Pattern(_) => None,
        }
    }

    /// Whether the last level may have several names, so that the name is a part of the data.
    pub(crate) fn ends_openly(&self) -> bool {
        match &*self.test {
            Test::Steps(steps) => steps.last() == Some(&None),
            Test::Pattern(_) => true,
        }
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.spelling)
    }
}

fn steps(spelling: &str) -> Option<Vec<Option<String>>> {
    let is_rooted = |rest: &&str| rest.is_empty() || rest.starts_with(['.', '[']);
    let rest = spelling.strip_prefix('$').filter(is_rooted).unwrap_or(spelling);
    let mut rest = rest.strip_prefix('.').unwrap_or(rest);
    let mut steps = Vec::new();
    while !rest.is_empty() {
        let bracketed = rest.strip_prefix('[');
        let (step, after) = match bracketed {
            Some(inside) if inside.starts_with(']') => (None, inside),
            Some(inside) => step(inside, &[']'])?,
            None => step(rest, &['.', '['])?,
        };
        steps.push(step);
        rest = if bracketed.is_some() { after.strip_prefix(']')? } else { after };
        if !rest.is_empty() && !rest.starts_with('[') {
            rest = rest.strip_prefix('.').filter(|rest| !rest.is_empty())?;
        }
    }
    Some(steps)
}

/// The step at the start of `text`, and what follows it. Unless quoted, it stops at one of `ends`.
fn step<'a>(text: &'a str, ends: &[char]) -> Option<(Option<String>, &'a str)> {
    let quote = text.chars().next().filter(|first| matches!(first, '"' | '\''));
    let mut chars = text.get(usize::from(quote.is_some())..)?.chars();
    let mut name = String::new();
    loop {
        let rest = chars.as_str();
        match chars.next() {
            Some('\\') => name.push(chars.next().filter(|it| !it.is_alphanumeric())?),
            next if next == quote && quote.is_some() => return Some((Some(name), chars.as_str())),
            Some(next) if quote.is_some() || !ends.contains(&next) => name.push(next),
            _ if quote.is_some() || name.is_empty() => return None,
            _ => return Some(((text.strip_suffix(rest) != Some("*")).then_some(name), rest)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steps_are_split_at_dots_and_brackets() {
        let shown = |spelling: &str| {
            let names = steps(spelling)?.into_iter().map(|it| it.unwrap_or("<any>".to_owned()));
            Some(names.collect::<Vec<_>>().join("|"))
        };
        for (spelling, expected) in [
            ("$", ""),
            ("data.*.rows", "data|<any>|rows"),
            ("$.data[*].rows[0]", "data|<any>|rows|0"),
            ("a[]['b.c']", "a|<any>|b.c"),
            (r#""a.b"."*".c\.d"#, "a.b|*|c.d"),
            ("$values", "$values"),
        ] {
            assert_eq!(shown(spelling).as_deref(), Some(expected), "{spelling}");
        }
        for spelling in ["a..b", "a.", "\"a", "a[0", "\"a\"b", r"a.(\d+)"] {
            assert_eq!(shown(spelling), None, "{spelling}");
        }
        for name in ["", "$", "*", "a.b", "a\"\\", "/a/", "[0]", "é x", "'a"] {
            assert_eq!(steps(&Path::step(name)), Some(vec![Some(name.to_owned())]));
        }
    }
}
