//! The layouts of many files, and the columns that they have between them.

use std::collections::HashMap;
use std::sync::Arc;

use super::detect;
use super::layout::Layout;
use super::options::Given;
use crate::journal::FEW_FILES;
use crate::text::TextInput;
use crate::values::Rules;
use crate::{Error, ErrorKind, Journal, Place, Result, names, quoted};

/// A layout, and where its columns go.
#[derive(Debug)]
pub(super) struct Shape {
    pub layout: Arc<Layout>,
    /// For each of the file's columns, its position in the table. An empty margin has none.
    pub columns: Vec<Option<usize>>,
}

/// The first files of a source, as far as their headers have been read.
pub(super) struct Files {
    pub given: Arc<Given>,
    pub rules: Rules,
    /// The table's columns, in the order they were met.
    pub names: Vec<String>,
    /// One for each file so far, and none for a file without rows.
    pub shapes: Vec<Option<Arc<Shape>>>,
    known: HashMap<Arc<Layout>, Arc<Shape>>,
    /// The first layout as it was detected, which later files are likely to have too.
    model: Option<Arc<Layout>>,
    /// The first file's text up to its rows, if that ends in a header and a whole line end.
    model_start: Option<Vec<u8>>,
}

impl Files {
    pub fn new(given: Given, rules: Rules) -> Self {
        let (names, shapes, known) = Default::default();
        Self { given: Arc::new(given), rules, names, shapes, known, model: None, model_start: None }
    }

    /// The layout of the first file that has one.
    pub fn first(&self) -> Option<&Layout> {
        self.shapes.iter().flatten().next().map(|shape| &*shape.layout)
    }

    /// Reads the headers of those `inputs` that are not yet known, and adds their columns.
    pub fn learn(&mut self, inputs: &[TextInput], journal: &Journal) -> Result<()> {
        let mut ahead = None;
        for (index, input) in inputs.iter().enumerate().skip(self.shapes.len()) {
            // Once there is a model, no file's layout depends on another's.
            if ahead.is_none() && self.model.is_some() && journal.is_kept() {
                let (rest, detect) = (index..inputs.len(), |at: usize| self.detect(&inputs[at]));
                ahead =
                    Some(journal.each(rest.clone(), rest.len() > FEW_FILES, detect)?.into_iter());
            }
            let layout = match ahead.as_mut().and_then(Iterator::next) {
                Some(layout) => layout,
                None => self.detect(input)?,
            };
            if let (None, Some(layout)) = (&self.model, &layout) {
                self.model = Some(Arc::clone(layout));
                if layout.has_header && inputs.len() > 1 {
                    let (start, _) = input.head(layout.preamble.0)?;
                    self.model_start = Some(start).filter(|start| start.ends_with(b"\n"));
                }
            }
            let shape = layout.map(|layout| self.add(layout));
            self.shapes.push(shape);
            let place = Place::file(Arc::clone(input.name()));
            self.given.request.check_width(self.names.len()).map_err(|error| error.at(place))?;
        }
        Ok(())
    }

    /// Gives some files, by their index, other layouts.
    pub fn amend(&mut self, mut amended: HashMap<usize, Layout>) {
        self.names.clear();
        self.known.clear();
        for (index, shape) in std::mem::take(&mut self.shapes).into_iter().enumerate() {
            let layout = amended.remove(&index).map(Arc::new);
            let layout = layout.or_else(|| Some(Arc::clone(&shape?.layout)));
            let shape = layout.map(|layout| self.add(layout));
            self.shapes.push(shape);
        }
    }

    /// Takes out the table's columns that are not `kept`.
    pub fn retain(&mut self, kept: &[bool]) {
        if !kept.contains(&false) {
            return;
        }
        let mut positions = 0..;
        let moved: Vec<_> =
            kept.iter().map(|&is_kept| is_kept.then(|| positions.next())?).collect();
        let mut flags = kept.iter();
        self.names.retain(|_| flags.next() == Some(&true));
        for shape in self.known.values_mut() {
            let columns = shape.columns.iter().map(|column| moved[(*column)?]).collect();
            *shape = Arc::new(Shape { layout: Arc::clone(&shape.layout), columns });
        }
        for shape in &mut self.shapes {
            *shape = shape.take().and_then(|shape| self.known.get(&shape.layout).cloned());
        }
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
        let columns = self.pair(&layout);
        if let Some(new) = layout.named.clone().find(|&position| columns[position].is_none()) {
            let name = &layout.names[new];
            let message = format!("the column {} is not in the earlier files", quoted(name));
            return Err(Error::new(ErrorKind::Contradicted, message)
                .at(Place::file(Arc::clone(input.name())))
                .with_help(format!("Set `types.{name}`, so that every header is read first.")));
        }
        Ok(Some(Arc::new(Shape { layout, columns })))
    }

    fn detect(&self, input: &TextInput) -> Result<Option<Arc<Layout>>> {
        if let Some(start) = &self.model_start
            && input.head(start.len())?.0 == *start
        {
            return Ok(self.model.clone());
        }
        let layout = detect::layout(input, &self.given, &self.rules, self.model.as_deref())?;
        Ok(layout.map(Arc::new))
    }

    fn pair(&self, layout: &Layout) -> Vec<Option<usize>> {
        let own: Vec<_> = layout.names.iter().map(String::as_str).collect();
        names::pair(&own, &self.names.iter().map(String::as_str).collect::<Vec<_>>())
    }

    fn add(&mut self, layout: Arc<Layout>) -> Arc<Shape> {
        let last = self.shapes.last().and_then(Option::as_ref);
        let last = last.filter(|last| Arc::ptr_eq(&last.layout, &layout));
        if let Some(shape) = last.or_else(|| self.known.get(&layout)) {
            return Arc::clone(shape);
        }
        let columns = self.pair(&layout).into_iter().zip(&layout.names).map(|(column, name)| {
            column.or_else(|| {
                self.names.push(name.clone());
                Some(self.names.len() - 1)
            })
        });
        let shape = Arc::new(Shape { columns: columns.collect(), layout: Arc::clone(&layout) });
        self.known.insert(layout, Arc::clone(&shape));
        shape
    }
}
