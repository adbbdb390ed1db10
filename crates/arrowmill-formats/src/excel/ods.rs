//! A look through an ods file before calamine loads it.
//!
//! A few bytes of ods can repeat a cell a billion times, and calamine spells every one out. It also
//! does not tell which cells are merged.

use std::collections::HashMap;

use quick_xml::events::Event;

use super::grid::{MOST_COLUMNS, Merge};
use super::limits::{Limits, encrypted};
use super::package::{Element, Package};
use crate::{Error, Result};

const MANIFEST: &str = "META-INF/manifest.xml";
/// What calamine holds for each cell of a sheet's span: a value, a formula and a copy of the value.
const CELL_BYTES: u64 = 88;
/// Calamine drops the rows after these.
const MOST_ROWS: u64 = 1 << 20;

/// The merged ranges of each sheet, by its name.
pub(super) type Merges = HashMap<String, Vec<Merge>>;

/// Whether a package is an OpenDocument spreadsheet.
pub(super) fn is_one(package: &Package) -> Result<bool> {
    const TYPE: &[u8] = b"application/vnd.oasis.opendocument.spreadsheet";

    let mut start = Vec::new();
    if package.size("mimetype").is_some() {
        package.read("mimetype")?.fill(&mut start, TYPE.len())?;
    }
    Ok(start == TYPE)
}

/// Holds the file to the limits, and gives its merged ranges and the memory that it will take.
pub(super) fn measure(package: &Package, limits: &Limits) -> Result<(Merges, u64)> {
    let mut is_encrypted = false;
    package.elements(MANIFEST, |_, it| is_encrypted |= it.name() == "encryption-data")?;
    if is_encrypted {
        return Err(encrypted());
    }
    let mut tally = Tally::default();
    package.events("content.xml", |event, position| match event {
        Event::Start(start) => {
            tally.start(&Element(start), position);
            Ok(())
        }
        Event::End(end) if end.local_name().into_inner().ends_with("table-cell") => {
            tally.end_cell(position)?;
            limits.check_held("the cells of the workbook", tally.bytes())
        }
        _ => Ok(()),
    })?;
    let bytes = tally.bytes();
    Ok((tally.merges, bytes))
}

#[derive(Default)]
struct Tally {
    merges: Merges,
    sheet: String,
    /// The rows before this one, and how often this one is repeated.
    rows: (u64, u64),
    /// The same for the cell in its row.
    columns: (u64, u64),
    /// Where the cell's content starts, and its size so far, if it has a value.
    content: Option<(u64, u64)>,
    /// The rows and columns up to the sheet's last value.
    span: (u64, u64),
    /// The text so far, and the spans of earlier sheets.
    settled: u64,
}

impl Tally {
    fn bytes(&self) -> u64 {
        let (rows, columns) = self.span;
        self.settled.saturating_add(rows.saturating_mul(columns).saturating_mul(CELL_BYTES))
    }

    fn start(&mut self, element: &Element, position: u64) {
        let count = |name| element.number::<u64>(name).unwrap_or(1);
        let advance =
            |(before, repeats): (u64, u64), name| (before.saturating_add(repeats), count(name));
        match element.name() {
            "table" => {
                self.settled = self.bytes();
                self.sheet = element.attribute("name").unwrap_or_default();
                (self.rows, self.span) = Default::default();
            }
            "table-row" => {
                self.rows = advance(self.rows, "number-rows-repeated");
                self.columns = (0, 0);
            }
            "table-cell" | "covered-table-cell" => {
                self.columns = advance(self.columns, "number-columns-repeated");
                let attributes = element.0.attributes_raw();
                let has_value =
                    ["value=", "value-type=", ":formula="].iter().any(|it| attributes.contains(it));
                self.content = has_value.then_some((position, attributes.len() as u64));
                if has_value && attributes.contains("-spanned") {
                    self.merge(count("number-rows-spanned"), count("number-columns-spanned"));
                }
            }
            "s" => {
                if let Some((_, size)) = &mut self.content {
                    *size = size.saturating_add(count("c"));
                }
            }
            _ => {}
        }
    }

    fn merge(&mut self, rows: u64, columns: u64) {
        let line = |more: u64| self.rows.0.saturating_add(more).min(MOST_ROWS) as u32;
        let column = |more: u64| self.columns.0.saturating_add(more).min(MOST_COLUMNS as u64 - 1);
        if rows.max(columns) > 1 {
            let (left, right) = (column(0) as usize, column(columns.saturating_sub(1)) as usize);
            let merge = Merge { top: line(1), bottom: line(rows.max(1)), left, right };
            self.merges.entry(self.sheet.clone()).or_default().push(merge);
        }
    }

    fn end_cell(&mut self, position: u64) -> Result<()> {
        /// The markup around an ordinary value, which calamine does not keep.
        const MARKUP: u64 = 128;

        let Some((start, size)) = self.content.take() else { return Ok(()) };
        let size = size.saturating_add(position - start).saturating_sub(MARKUP);
        let copies = self.rows.1.saturating_mul(self.columns.1);
        self.settled = self.settled.saturating_add(size.saturating_mul(copies));
        let end = |(before, repeats): (u64, u64)| before.saturating_add(repeats);
        self.span = (end(self.rows), self.span.1.max(end(self.columns)));
        if self.span.0 > MOST_ROWS || self.span.1 > MOST_COLUMNS as u64 {
            return Err(Error::failed(
                "a sheet has values beyond 1,048,576 rows or 16,384 columns",
            )
            .with_help("Save it as CSV."));
        }
        Ok(())
    }
}
