//! A job's names, checked and put in order.

use std::collections::HashMap;

use arrowmill_formats::{Error, Notice, Place, Result, names};

use crate::budget::Parts;
use crate::job::{Definition, Output};
use crate::operators::chain::STEPS;
use crate::sql::Query;
use crate::{Extent, Job, Monitor, Source, Transform};

/// The tables that some sink needs, each after those it reads.
pub(crate) struct Graph {
    pub(crate) nodes: Vec<Node>,
    /// Each sink, with the position of its table in `nodes`.
    pub(crate) outputs: Vec<(Output, usize)>,
    /// Every table's name, for suggestions.
    pub(crate) names: Vec<String>,
}

pub(crate) struct Node {
    pub(crate) name: String,
    pub(crate) definition: Definition,
    /// The tables it reads: the name it knows each by, and its position in [`Graph::nodes`].
    pub(crate) inputs: Vec<(String, usize)>,
}

impl Node {
    pub(crate) fn incremental_source(&self) -> Option<&dyn Source> {
        match &self.definition {
            Definition::Source(source) if source.extent() != Extent::Whole => Some(&**source),
            _ => None,
        }
    }

    pub(crate) fn operator(&self) -> Option<&dyn Transform> {
        match &self.definition {
            Definition::Operator { transform, .. } => Some(&**transform),
            _ => None,
        }
    }

    /// Puts an error under this table's key in the job.
    pub(crate) fn blame(&self, error: Error) -> Error {
        blame(&self.name, &self.definition, error)
    }

    /// The same, unless it is a failure from upstream, which has been blamed already.
    pub(crate) fn blame_once(&self, error: Error) -> Error {
        match error.keys().first().map(String::as_str) {
            Some("sources" | "transforms") => error,
            _ => self.blame(error),
        }
    }
}

fn blame(name: &str, definition: &Definition, error: Error) -> Error {
    match definition {
        Definition::Source(_) => error.under(name).under("sources"),
        Definition::Sql { .. } => error.under("sql").under(name).under("transforms"),
        Definition::Operator { .. } => error.under(name).under("transforms"),
        Definition::Union { .. } => error.under("union").under(name).under("transforms"),
    }
}

impl Graph {
    pub(crate) fn new(job: &Job) -> Result<Self> {
        if let Some(mistake) = job.mistake {
            return Err(Error::invalid(mistake));
        }
        check_tables(job)?;
        check_sinks(job)?;
        Self::for_sinks(job, &Vec::from_iter(0..job.sinks.len()))
    }

    /// The part of a checked job that these of its sinks need.
    pub(crate) fn for_sinks(job: &Job, sinks: &[usize]) -> Result<Self> {
        let mut builder = Builder { job, nodes: Vec::new(), visiting: Vec::new() };
        let mut outputs = Vec::new();
        for output in sinks.iter().map(|&sink| &job.sinks[sink]) {
            let table =
                builder.find(&output.input).map_err(|error| output.blame(error.under("input")))?;
            outputs.push((output.clone(), builder.visit(table)?));
        }
        let names = job.tables.iter().map(|(name, _)| name.clone()).collect();
        Ok(Self { nodes: builder.nodes, outputs, names })
    }

    pub(crate) fn warn_of_unused(&self, monitor: &Monitor) {
        let is_unused = |name: &&String| self.nodes.iter().all(|node| node.name != **name);
        for name in self.names.iter().filter(is_unused).filter(|name| !name.contains(STEPS)) {
            let message = format!("table `{name}` feeds no sink, so it is not read");
            monitor.warn(&name.as_str().into(), Notice::new(message, Place::default()));
        }
    }

    pub(crate) fn incremental_sources(&self) -> impl Iterator<Item = (&Node, &dyn Source)> {
        self.nodes.iter().filter_map(|node| Some((node, node.incremental_source()?)))
    }

    pub(crate) fn endless_sources(&self) -> impl Iterator<Item = (&Node, &dyn Source)> {
        self.nodes.iter().filter_map(|node| Some((node, node.definition.endless_source()?)))
    }

    pub(crate) fn is_endless(&self) -> bool {
        self.endless_sources().next().is_some()
    }

    /// Whether the rows of an endless source reach the table at `index`.
    pub(crate) fn is_endless_at(&self, index: usize) -> bool {
        self.upstream(index, |_| true).any(|node| node.definition.endless_source().is_some())
    }

    pub(crate) fn has_side_effects(&self) -> bool {
        self.nodes.iter().filter_map(Node::operator).any(Transform::has_side_effects)
    }

    /// The table at `index` and those whose rows reach it, by way of tables that `are_open`.
    pub(crate) fn upstream(
        &self,
        index: usize,
        are_open: impl Fn(&Node) -> bool,
    ) -> impl Iterator<Item = &Node> {
        let mut is_reached = vec![false; self.nodes.len()];
        is_reached[index] = true;
        for (index, node) in self.nodes.iter().enumerate().rev() {
            if is_reached[index] && are_open(node) {
                node.inputs.iter().for_each(|(_, input)| is_reached[*input] = true);
            }
        }
        self.nodes.iter().zip(is_reached).filter_map(|(node, it)| it.then_some(node))
    }

    pub(crate) fn parts(&self) -> Parts {
        let is_source = |node: &&Node| matches!(node.definition, Definition::Source(_));
        let sources = self.nodes.iter().filter(is_source).count();
        Parts { sources, transforms: self.nodes.len() - sources, sinks: self.outputs.len() }
    }

    /// Whether a transform reads the table at `index`.
    pub(crate) fn is_transformed(&self, index: usize) -> bool {
        self.nodes.iter().flat_map(|node| &node.inputs).any(|(_, input)| *input == index)
    }
}

fn check_tables(job: &Job) -> Result<()> {
    for (index, (name, definition)) in job.tables.iter().enumerate() {
        if job.tables[..index].iter().any(|(earlier, _)| earlier == name) {
            let error = Error::invalid(format!("two tables are called `{name}`"))
                .with_help("Give each source and transform a name of its own.");
            return Err(blame(name, definition, error));
        }
    }
    Ok(())
}

fn check_sinks(job: &Job) -> Result<()> {
    if job.sinks.is_empty() {
        return Err(Error::invalid("the job has no sink").with_help("Add one under `sinks`."));
    }
    let mut destinations = HashMap::new();
    for (index, output) in job.sinks.iter().enumerate() {
        let name = &output.name;
        output.batch.validate().map_err(|error| output.blame(error))?;
        if job.sinks[..index].iter().any(|earlier| earlier.name == *name) {
            let error = Error::invalid(format!("two sinks are called `{name}`"));
            return Err(output.blame(error.with_help("Give each sink a name of its own.")));
        }
        if let Some(destination) = output.sink.destination()
            && let Some(other) = destinations.insert(destination.clone(), name)
        {
            let error =
                Error::invalid(format!("sinks `{other}` and `{name}` both write to {destination}"))
                    .with_help("Join their inputs with UNION ALL, and write that with one sink.");
            return Err(output.blame(error));
        }
    }
    Ok(())
}

struct Builder<'a> {
    job: &'a Job,
    nodes: Vec<Node>,
    visiting: Vec<usize>,
}

impl Builder<'_> {
    fn find(&self, name: &str) -> Result<usize> {
        let tables = || self.job.tables.iter().map(|(name, _)| name.as_str());
        names::find(name, tables()).ok_or_else(|| {
            Error::invalid(format!("there is no table `{name}`"))
                .with_help(names::suggest(name, tables()))
        })
    }

    /// Adds the job's table number `table` after its inputs, and gives its position.
    fn visit(&mut self, table: usize) -> Result<usize> {
        let (name, definition) = &self.job.tables[table];
        if let Some(known) = self.nodes.iter().position(|node| node.name == *name) {
            return Ok(known);
        }
        if let Some(start) = self.visiting.iter().position(|visiting| *visiting == table) {
            let circle = self.visiting[start..].iter().chain([&table]);
            let circle: Vec<_> = circle.map(|table| self.job.tables[*table].0.as_str()).collect();
            let error =
                Error::invalid(format!("`{name}` reads itself: {}", circle.join(" reads ")))
                    .with_help("A transform must have another name than the tables it reads.");
            return Err(blame(name, definition, error));
        }
        self.visiting.push(table);
        let mut inputs = Vec::new();
        for (alias, input) in
            self.inputs_of(definition).map_err(|error| blame(name, definition, error))?
        {
            inputs.push((alias, self.visit(input)?));
        }
        self.visiting.pop();
        self.nodes.push(Node { name: name.clone(), definition: definition.clone(), inputs });
        Ok(self.nodes.len() - 1)
    }

    fn inputs_of(&self, definition: &Definition) -> Result<Vec<(String, usize)>> {
        let (text, input) = match definition {
            Definition::Source(_) => return Ok(Vec::new()),
            Definition::Operator { input, .. } => {
                return Ok(vec![(input.clone(), self.find(input)?)]);
            }
            Definition::Union { inputs } => {
                return inputs.iter().map(|it| Ok((it.clone(), self.find(it)?))).collect();
            }
            Definition::Sql { text, input, .. } => (text, input),
        };
        let mut inputs = Vec::new();
        for name in Query::parse(text, &self.job.settings)?.tables()? {
            // A name that is not the job's may be the session's. Planning reports it if not.
            let found = match input {
                Some(input) if name.eq_ignore_ascii_case("input") => {
                    ("input".to_owned(), self.find(input)?)
                }
                _ => match self.find(&name) {
                    Ok(table) => (self.job.tables[table].0.clone(), table),
                    Err(_) => continue,
                },
            };
            if !inputs.contains(&found) {
                inputs.push(found);
            }
        }
        Ok(inputs)
    }
}
