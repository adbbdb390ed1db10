//! What the `arrowmill` command needs beyond the stable API. Anything here may change.

use std::path::Path;

use arrowmill_core::{Job, Source};
use arrowmill_formats::Result;

pub use super::assemble::{Assembled, apply};
pub use super::json_schema::json_schema;
pub use super::mask::mask;
use super::node::{Content, Entry, Node};
pub use super::paths::Files;
pub use super::recipe::job_from_recipe;
pub use super::reference::option_reference;
pub use super::template::Template;
use super::variables::Variables;
use super::{JobFile, assemble};

/// `KEY=VALUE` arguments.
pub type Pairs = [(String, String)];

/// A location with its `-i` or `-o` options.
pub type Endpoint<'a> = (&'a str, &'a Pairs);

/// The job of `arrowmill copy`.
pub fn copy(
    source: Endpoint,
    sql: Option<&str>,
    sink: Endpoint,
    vars: &Pairs,
) -> Result<Assembled> {
    let (root, variables) = (copy_tree(source, sql, sink), variables(vars));
    assemble::assemble(Job::new(), &root, Path::new(""), &variables)
}

/// The same under `--each`, where `${NAME}` is replaced as it is in a job file.
pub fn copy_template(
    source: Endpoint,
    sql: Option<&str>,
    sink: Endpoint,
    vars: &Pairs,
) -> Template {
    Template::new(copy_tree(source, sql, sink), variables(vars))
}

fn copy_tree(source: Endpoint, sql: Option<&str>, sink: Endpoint) -> Node {
    let section = |key, name, entries| {
        Entry::new(key, Content::Map(vec![Entry::new(name, Content::Map(entries))]))
    };
    let mut output = endpoint("to", sink);
    output.push(text("input", if sql.is_some() { "query" } else { "input" }));
    let mut root = vec![
        section("sources", "input", endpoint("from", source)),
        section("sinks", "output", output),
    ];
    root.extend(sql.map(|sql| section("transforms", "query", vec![text("sql", sql)])));
    Node::new(Content::Map(root))
}

fn variables(vars: &Pairs) -> Variables {
    let mut variables = Variables::default();
    vars.iter().cloned().for_each(|(name, value)| variables.set(name, value));
    variables
}

/// The job of `arrowmill run` and `arrowmill check`.
pub fn job_of(file: &JobFile) -> Result<Assembled> {
    file.assemble()
}

/// The source of `arrowmill inspect`.
pub fn source(source: Endpoint) -> Result<Box<dyn Source>> {
    let node = Node::new(Content::Map(endpoint("from", source)));
    let built = assemble::source(&node, Path::new(""));
    built.map(|(_, source)| source).map_err(|error| error.under("input").under("sources"))
}

fn endpoint(location_key: &str, (location, options): Endpoint) -> Vec<Entry> {
    let options = options.iter().map(|(key, value)| text(key, value));
    options.chain([text(location_key, location)]).collect()
}

fn text(key: &str, value: &str) -> Entry {
    Entry::new(key, Content::Text(value.to_owned()))
}
