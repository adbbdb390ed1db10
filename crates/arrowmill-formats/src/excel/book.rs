//! One workbook of any kind: its sheets, and their rows.

use std::sync::Arc;

use super::grid::{Cut, MOST_ROWS, Piece, Pieces};
use super::limits::{Limits, damaged};
use super::ods;
use super::package::{Cursor, Package};
use super::plain::{Kind, Plain};
use super::xlsx::{self, Step, Xlsx};
use crate::text::Fill;
use crate::typed::Stored;
use crate::{Error, Place, ReadOptions, Result};

const ZIP: &[u8] = b"PK\x03\x04";
/// The container of xls files, and of encrypted xlsx files.
const COMPOUND: &[u8] = b"\xd0\xcf\x11\xe0";

/// Whether a file's first bytes are a workbook's. Any other zip has given way to its member by now.
pub(crate) fn is_workbook(start: &[u8]) -> bool {
    start.starts_with(ZIP) || start.starts_with(COMPOUND)
}

/// One tab of a workbook.
#[derive(Debug)]
pub(super) struct Sheet {
    pub name: Arc<str>,
    pub is_visible: bool,
    /// Charts and macros have none.
    pub has_cells: bool,
}

pub(super) struct Book {
    pub name: Arc<str>,
    pub limits: Limits,
    /// Roughly the memory that it holds.
    pub bytes: u64,
    sheets: Vec<Sheet>,
    fast: Option<Xlsx>,
    plain: Arc<Plain>,
}

impl Book {
    pub fn open(stored: &Stored, options: &ReadOptions) -> Result<Arc<Self>> {
        let open = || {
            let (start, fill) = stored.text().head(ZIP.len())?;
            if fill != Fill::Paused && !is_workbook(&start) {
                return Err(if start.is_empty() {
                    damaged("the file is empty")
                } else {
                    no_workbook()
                });
            }
            let is_zip = start.first() == ZIP.first();
            let input = stored.seekable(if is_zip { ZIP } else { COMPOUND })?;
            Self::of(stored.name(), Cursor::new(input), is_zip, options)
        };
        open().map(Arc::new).map_err(|error| error.at(Place::file(Arc::clone(stored.name()))))
    }

    fn of(name: &Arc<str>, cursor: Cursor, is_zip: bool, options: &ReadOptions) -> Result<Self> {
        let limits = Limits::new(options, cursor.size())?;
        let mut fast = None;
        let (kind, bytes) = if is_zip {
            let package = Package::open(cursor.clone(), &limits)?;
            let shared = package.parts().filter(|(name, _)| name.contains("sharedstrings"));
            let shared = shared.map(|(_, size)| size).max().unwrap_or(0);
            match xlsx::main_part(&package)? {
                Some(main) if main.ends_with(".bin") => (Kind::Xlsb(package), shared),
                Some(main) => {
                    fast = Xlsx::open(&package, &main, limits)?;
                    let bytes = fast.as_ref().map_or(shared, |(xlsx, _)| xlsx.bytes());
                    (Kind::Xlsx(package), bytes)
                }
                None if ods::is_one(&package)? => {
                    let (merges, bytes) = ods::measure(&package, &limits)?;
                    (Kind::Ods(merges), bytes)
                }
                None => return Err(no_workbook()),
            }
        } else {
            (Kind::Xls, Plain::xls_bytes(cursor.size()))
        };
        let plain = Plain::new(kind, cursor, limits);
        let (fast, sheets) = fast.unzip();
        let sheets = sheets.map_or_else(|| plain.sheets(), Ok)?;
        if sheets.is_empty() {
            return Err(no_workbook());
        }
        Ok(Self { name: Arc::clone(name), limits, bytes, sheets, fast, plain })
    }

    pub fn sheets(&self) -> &[Sheet] {
        &self.sheets
    }

    /// Whether all its cells are in memory, so that looking at them all is cheap.
    pub fn is_held(&self) -> bool {
        self.plain.is_held()
    }

    /// The size of a sheet, as its pieces count it, if that is known.
    pub fn sheet_bytes(&self, sheet: usize) -> Option<u64> {
        self.fast.as_ref()?.sheet_bytes(sheet)
    }

    /// A sheet from its first row. The last piece is its merged ranges.
    pub fn pieces(&self, sheet: usize, cut: Cut) -> Result<Pieces> {
        let (plain, name) = (Arc::clone(&self.plain), Arc::clone(&self.sheets[sheet].name));
        let Some(fast) = &self.fast else { return plain.pieces(&name, cut) };
        let (mut cutter, mut rest) = (fast.cutter(sheet, cut)?, None::<Pieces>);
        let mut next = move || loop {
            if let Some(rest) = &mut rest {
                return rest.next().transpose();
            }
            match cutter.step()? {
                Step::Piece(piece) => return Ok(Some(piece)),
                Step::End => return Ok(None),
                Step::Odd(line) => rest = Some(below(line, plain.pieces(&name, cut)?)),
            }
        };
        Ok(Box::new(std::iter::from_fn(move || next().transpose())))
    }

    pub fn has_data(&self, sheet: usize) -> Result<bool> {
        const GLANCE: Cut = Cut { bytes: 4 << 10, rows: None };

        for piece in self.pieces(sheet, GLANCE)? {
            if !piece?.into_grid(&(1..=MOST_ROWS))?.lines.is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The same workbook, read by calamine alone.
    #[cfg(test)]
    pub fn through_calamine(self) -> Self {
        Self { fast: None, ..self }
    }
}

fn below(line: u32, pieces: Pieces) -> Pieces {
    Box::new(pieces.map(move |piece| match piece? {
        merges @ Piece::Merges(_) => Ok(merges),
        rows => rows.into_grid(&(line.saturating_add(1)..=MOST_ROWS)).map(Piece::Grid),
    }))
}

fn no_workbook() -> Error {
    Error::failed("the file is not a workbook")
        .with_help("Workbooks are read as xlsx, xlsm, xlsb, xls and ods.")
}
