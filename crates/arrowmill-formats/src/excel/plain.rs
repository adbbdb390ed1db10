//! Workbooks as calamine reads them.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use calamine::{
    Data, DataRef, Dimensions, Ods, Reader, SheetType, SheetVisible, Sheets, Style, Xls, XlsError,
    XlsOptions, Xlsb, Xlsx, XlsxError,
};
use parking_lot::Mutex;

use super::book::Sheet;
use super::cell::Cell;
use super::dates::{Epoch, iso_duration, iso_moment};
use super::grid::{Cut, Grid, Merge, Piece, Pieces};
use super::limits::{Limits, damaged, encrypted, unreadable};
use super::ods;
use super::package::{Cursor, Package};
use super::shown::Shown;
use crate::{Error, ErrorKind, Result, panicked};

/// What calamine holds for each cell of an xls sheet's span: a value, and a copy of it.
const XLS_CELL_BYTES: u64 = 2 * size_of::<Data>() as u64;
/// About how many times its size an xls file takes in memory.
const XLS_GROWTH: u64 = 8;

/// What sort of file a workbook is.
pub(super) enum Kind {
    Xls,
    Xlsx(Package),
    Xlsb(Package),
    Ods(ods::Merges),
}

/// A workbook that calamine loads when it is first needed.
pub(super) struct Plain {
    kind: Kind,
    cursor: Cursor,
    limits: Limits,
    /// The loaded workbook, while no sheet is being read.
    idle: Mutex<Option<Sheets<Cursor>>>,
}

/// Calamine may meet a damaged file with a panic.
fn guarded<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| Err(panicked(&*panic)))
}

impl Plain {
    pub fn new(kind: Kind, cursor: Cursor, limits: Limits) -> Arc<Self> {
        Arc::new(Self { kind, cursor, limits, idle: Mutex::default() })
    }

    /// Whether all its cells are in memory at once.
    pub fn is_held(&self) -> bool {
        matches!(self.kind, Kind::Xls | Kind::Ods(_))
    }

    pub fn sheets(&self) -> Result<Vec<Sheet>> {
        self.using(|book| {
            let sheets = book.sheets_metadata().iter().map(|sheet| Sheet {
                name: sheet.name.as_str().into(),
                is_visible: sheet.visible == SheetVisible::Visible,
                has_cells: sheet.typ == SheetType::WorkSheet,
            });
            Ok(sheets.collect())
        })
    }

    /// The rows of a sheet. Calamine's readers borrow their workbook, so a thread holds both.
    pub fn pieces(self: &Arc<Self>, sheet: &Arc<str>, cut: Cut) -> Result<Pieces> {
        let (sender, receiver) = mpsc::sync_channel(1);
        let (plain, sheet) = (Arc::clone(self), Arc::clone(sheet));
        let read = move || {
            let mut out = Output { grid: Grid::default(), cut, sender: &sender };
            if let Err(error) = plain.using(|book| plain.walk(book, &sheet, &mut out)) {
                drop(sender.send(Err(error)));
            }
        };
        let thread = std::thread::Builder::new().name("workbook".into()).spawn(read)?;
        Ok(Box::new(Stream { receiver: Some(receiver), thread: Some(thread) }))
    }

    fn using<T>(&self, work: impl FnOnce(&mut Sheets<Cursor>) -> Result<T>) -> Result<T> {
        guarded(|| {
            let idle = self.idle.lock().take();
            let mut book = idle.map_or_else(|| self.load(), Ok)?;
            let result = work(&mut book);
            *self.idle.lock() = Some(book);
            result
        })
    }

    fn load(&self) -> Result<Sheets<Cursor>> {
        let cursor = self.cursor.clone();
        if let Kind::Xlsx(package) | Kind::Xlsb(package) = &self.kind {
            self.check_parts(package)?;
        }
        match &self.kind {
            Kind::Xls => self.load_xls().map(Sheets::Xls),
            Kind::Xlsx(_) => Xlsx::new(cursor).map(Sheets::Xlsx).map_err(damaged),
            Kind::Xlsb(_) => Xlsb::new(cursor).map(Sheets::Xlsb).map_err(damaged),
            Kind::Ods(_) => Ods::new(cursor).map(Sheets::Ods).map_err(damaged),
        }
    }

    /// Calamine neither holds a part to its stated size nor reads on to its checksum.
    fn check_parts(&self, package: &Package) -> Result<()> {
        for (name, size) in package.parts() {
            if name.contains("sharedstrings") {
                self.limits.check_memory("the shared strings", size)?;
            }
            if [".xml", ".bin", ".rels"].iter().any(|ending| name.ends_with(ending)) {
                io::copy(&mut package.read(name)?, &mut io::sink()).map_err(unreadable)?;
            }
        }
        Ok(())
    }

    /// The memory that an xls file of `size` bytes takes, if its sheets are dense.
    pub fn xls_bytes(size: u64) -> u64 {
        size.saturating_mul(XLS_GROWTH)
    }

    fn load_xls(&self) -> Result<Xls<Cursor>> {
        const WHAT: &str = "the cells of the workbook";

        self.limits.check_memory(WHAT, Self::xls_bytes(self.cursor.size()))?;
        let mut options = XlsOptions::default();
        options.max_cells = (self.limits.most_held() / XLS_CELL_BYTES) as usize;
        Xls::new_with_options(self.cursor.clone(), options).map_err(|error| match error {
            XlsError::Password => encrypted(),
            XlsError::CellLimitExceeded { requested, .. } => {
                let bytes = (requested as u64).saturating_mul(XLS_CELL_BYTES);
                self.limits.check_held(WHAT, bytes).err().unwrap_or_else(|| damaged(error))
            }
            // An encrypted xlsx file is wrapped in the container that xls files have.
            _ if matches!(Xlsx::new(self.cursor.clone()), Err(XlsxError::Password)) => encrypted(),
            other => damaged(other),
        })
    }

    fn walk(&self, book: &mut Sheets<Cursor>, sheet: &str, out: &mut Output) -> Result<()> {
        let ranges = match book {
            Sheets::Xlsx(book) => {
                let epoch = Epoch::new(book.has_1904_epoch());
                let mut cells = book.worksheet_cells_reader(sheet).map_err(damaged)?;
                let formats: Vec<_> = cells.styles().iter().map(shown_by).collect();
                while let Some((cell, style)) = cells.next_cell_with_style_id().map_err(damaged)? {
                    out.push(cell.get_position(), cell.get_value(), formats.get(style), epoch)?;
                }
                drop(cells);
                book.merge_cells_by_sheet_name(sheet).map_err(damaged)?
            }
            Sheets::Xlsb(book) => {
                let epoch = Epoch::new(book.has_1904_epoch());
                let mut cells = book.worksheet_cells_reader(sheet).map_err(damaged)?;
                while let Some(cell) = cells.next_cell().map_err(damaged)? {
                    out.push(cell.get_position(), cell.get_value(), None, epoch)?;
                }
                drop(cells);
                book.merge_cells_by_sheet_name(sheet).map_err(damaged)?
            }
            Sheets::Xls(book) => {
                let epoch = Epoch::new(book.has_1904_epoch());
                out.push_range(&book.worksheet_range(sheet).map_err(damaged)?, epoch)?;
                book.merge_cells_by_sheet_name(sheet).map_err(damaged)?
            }
            Sheets::Ods(book) => {
                out.push_range(&book.worksheet_range(sheet).map_err(damaged)?, Epoch::default())?;
                Vec::new()
            }
        };
        out.flush()?;
        out.send(Piece::Merges(match &self.kind {
            Kind::Ods(merges) => merges.get(sheet).cloned().unwrap_or_default(),
            _ => ranges.into_iter().map(merge).collect(),
        }))
    }
}

fn merge(Dimensions { start, end }: Dimensions) -> Merge {
    let (top, bottom) = (start.0.saturating_add(1), end.0.saturating_add(1));
    Merge { top, bottom, left: start.1 as usize, right: end.1 as usize }
}

fn shown_by(style: &Style) -> Shown {
    let Some(format) = &style.number_format else { return Shown::Number };
    match (format.format_code.as_str(), format.format_id) {
        ("General", Some(id)) => Shown::built_in(id),
        (code, _) => Shown::of(code),
    }
}

/// Gathers cells into grids, and hands those on.
struct Output<'a> {
    grid: Grid,
    cut: Cut,
    sender: &'a mpsc::SyncSender<Result<Piece>>,
}

impl Output<'_> {
    fn push_range(&mut self, range: &calamine::Range<Data>, epoch: Epoch) -> Result<()> {
        let (top, left) = range.start().unwrap_or_default();
        for (row, column, value) in range.used_cells() {
            let value = match value {
                Data::Int(number) => DataRef::Int(*number),
                Data::Float(number) => DataRef::Float(*number),
                Data::String(text) => DataRef::SharedString(text),
                Data::Bool(flag) => DataRef::Bool(*flag),
                Data::DateTime(moment) => DataRef::DateTime(*moment),
                Data::DateTimeIso(text) => DataRef::DateTimeIso(text.clone()),
                Data::DurationIso(text) => DataRef::DurationIso(text.clone()),
                Data::Error(error) => DataRef::Error(error.clone()),
                Data::Empty => DataRef::Empty,
            };
            self.push((top + row as u32, left + column as u32), &value, None, epoch)?;
        }
        Ok(())
    }

    /// `shown` is the cell's format, where calamine tells it.
    fn push(
        &mut self,
        (row, column): (u32, u32),
        value: &DataRef,
        shown: Option<&Shown>,
        epoch: Epoch,
    ) -> Result<()> {
        let line = row.saturating_add(1);
        if self.grid.lines.last().is_some_and(|last| *last < line)
            && self.cut.is_reached(&self.grid)
        {
            self.flush()?;
        }
        let grid = &mut self.grid;
        let mut number =
            |number, otherwise| grid.interpret(number, shown.unwrap_or(otherwise), epoch);
        let cell = match value {
            DataRef::Empty | DataRef::SharedString("") => return Ok(()),
            DataRef::String(text) if text.is_empty() => return Ok(()),
            DataRef::Int(whole) => number(Cell::Integer(*whole), &Shown::Number),
            DataRef::Float(float) => number(Cell::number(*float), &Shown::Number),
            DataRef::DateTime(days) if days.is_duration() => {
                number(Cell::number(days.as_f64()), &Shown::Duration)
            }
            DataRef::DateTime(days) => number(Cell::number(days.as_f64()), &Shown::Moment),
            DataRef::Bool(flag) => Cell::Flag(*flag),
            DataRef::String(text) => Cell::Text(grid.keep(text)),
            DataRef::SharedString(text) => Cell::Text(grid.keep(text)),
            DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => {
                let read = iso_moment(text, shown.unwrap_or(&Shown::Moment));
                read.or_else(|| iso_duration(text)).unwrap_or_else(|| Cell::Text(grid.keep(text)))
            }
            DataRef::Error(error) => Cell::Error(grid.keep(&error.to_string())),
        };
        grid.push(line, column as usize, cell)
    }

    fn flush(&mut self) -> Result<()> {
        let Some(&last) = self.grid.lines.last() else { return Ok(()) };
        let grid = std::mem::replace(&mut self.grid, Grid::new(last, Arc::default()));
        self.send(Piece::Grid(grid))
    }

    fn send(&self, piece: Piece) -> Result<()> {
        let stopped = |_| Error::new(ErrorKind::Stopped, "the rest of the sheet is not wanted");
        self.sender.send(Ok(piece)).map_err(stopped)
    }
}

struct Stream {
    receiver: Option<mpsc::Receiver<Result<Piece>>>,
    thread: Option<JoinHandle<()>>,
}

impl Iterator for Stream {
    type Item = Result<Piece>;

    fn next(&mut self) -> Option<Self::Item> {
        self.receiver.as_ref()?.recv().ok()
    }
}

impl Drop for Stream {
    /// Waits for the thread to give the workbook back, or the next sheet would load it again.
    fn drop(&mut self) {
        self.receiver = None;
        drop(self.thread.take().map(JoinHandle::join));
    }
}
