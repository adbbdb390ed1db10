//! The layouts of many files, and the columns that they have between them.

use std::collections::HashMap;
use std::sync::Arc;

use super::detect;
use super::layout::Layout;
use super::options::Given;
use crate::text::TextInput;
use crate::values::Rules;
use crate::{Error, ErrorKind, Place, Result, names, quoted};

/// A layout, and where its columns go.
#[derive(Debug)]
pub(super) struct Shape {
    pub layout: Arc<Layout>,
    /// For each of the file's columns, its position in the table.
    pub columns: Vec<usize>,
}

/// The first files of a source, as far as their headers have been read.
pub(super) struct Files {
    given: Given,
    rules: Rules,
    /// The table's columns, in the order they were met.
    pub names: Vec<String>,
    /// One for each file so far, and none for a file without rows.
    pub shapes: Vec<Option<Arc<Shape>>>,
    known: HashMap<Arc<Layout>, Arc<Shape>>,
    /// The first shape, which later files are likely to have too.
    model: Option<Arc<Shape>>,
    /// The first file's text up to its rows, if that ends in a header and a whole line end.
    model_start: Option<Vec<u8>>,
}

impl Files {
    pub fn new(given: Given, rules: Rules) -> Self {
        let (names, shapes, known) = Default::default();
        Self { given, rules, names, shapes, known, model: None, model_start: None }
    }

    /// The shape of the first file that has one.
    pub fn model(&self) -> Option<&Shape> {
        self.model.as_deref()
    }

    /// Reads the headers of those `inputs` that are not yet known, and adds their columns.
    pub fn learn(&mut self, inputs: &[TextInput]) -> Result<()> {
        for input in inputs.iter().skip(self.shapes.len()) {
            let shape = self.detect(input)?.map(|layout| self.add(layout));
            if let (None, Some(shape)) = (&self.model, &shape) {
                self.model = Some(Arc::clone(shape));
                if shape.layout.has_header && inputs.len() > 1 {
                    let (start, _) = input.head(shape.layout.preamble.0)?;
                    self.model_start = Some(start).filter(|start| start.ends_with(b"\n"));
                }
            }
            self.shapes.push(shape);
        }
        Ok(())
    }

    /// The shape of the file at `index`. A file that the survey left out must bring no new column.
    pub fn shape(&self, index: usize, input: &TextInput) -> Result<Option<Arc<Shape>>> {
        if let Some(shape) = self.shapes.get(index) {
            return Ok(shape.clone());
        }
        let Some(layout) = self.detect(input)? else { return Ok(None) };
        if let Some(shape) = self.known.get(&layout) {
            return Ok(Some(Arc::clone(shape)));
        }
        let columns = self.pair(&layout).into_iter().zip(&layout.names).map(|(column, name)| {
            column.ok_or_else(|| {
                let message = format!("the column {} is not in the earlier files", quoted(name));
                Error::new(ErrorKind::Contradicted, message)
                    .at(Place::file(Arc::clone(input.name())))
                    .with_help(format!("Set `types.{name}`, so that every header is read first."))
            })
        });
        let columns = columns.collect::<Result<_>>()?;
        Ok(Some(Arc::new(Shape { layout, columns })))
    }

    fn detect(&self, input: &TextInput) -> Result<Option<Arc<Layout>>> {
        let model = self.model.as_ref().map(|shape| &shape.layout);
        if let Some(start) = &self.model_start
            && input.head(start.len())?.0 == *start
        {
            return Ok(model.cloned());
        }
        let layout = detect::layout(input, self.given, &self.rules, model.map(Arc::as_ref))?;
        Ok(layout.map(Arc::new))
    }

    fn pair(&self, layout: &Layout) -> Vec<Option<usize>> {
        let own: Vec<_> = layout.names.iter().map(String::as_str).collect();
        names::pair(&own, &self.names.iter().map(String::as_str).collect::<Vec<_>>())
    }

    fn add(&mut self, layout: Arc<Layout>) -> Arc<Shape> {
        let model = self.model.as_ref().filter(|model| Arc::ptr_eq(&model.layout, &layout));
        if let Some(shape) = model.or_else(|| self.known.get(&layout)) {
            return Arc::clone(shape);
        }
        let columns = self.pair(&layout).into_iter().zip(&layout.names).map(|(column, name)| {
            column.unwrap_or_else(|| {
                self.names.push(name.clone());
                self.names.len() - 1
            })
        });
        let shape = Arc::new(Shape { columns: columns.collect(), layout: Arc::clone(&layout) });
        self.known.insert(layout, Arc::clone(&shape));
        shape
    }
}
