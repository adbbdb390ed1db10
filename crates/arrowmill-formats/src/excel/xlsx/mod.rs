//! Ordinary xlsx files, read without calamine.
//!
//! One thread inflates a sheet's XML and cuts it where rows start, and any thread scans a piece
//! into a grid. This is written by hand because calamine gives one cell at a time on one thread,
//! and on opening makes a `String` of each shared string, even if only the names of the sheets are
//! wanted. A file with comments or CDATA, where a cut might fall inside one, is left to calamine.

mod cutter;
mod markup;
mod scan;
mod strings;

use std::collections::HashMap;
use std::sync::Arc;

pub(super) use self::cutter::{Cutter, Step};
pub(super) use self::scan::Rows;
pub(super) use self::strings::Strings;
use super::book::Sheet;
use super::dates::Epoch;
use super::grid::Cut;
use super::limits::Limits;
use super::package::Package;
use super::shown::Shown;
use crate::Result;

/// What the cells of every sheet refer to.
#[derive(Debug, Default)]
struct Context {
    strings: Arc<Strings>,
    /// The format of each cell style.
    formats: Vec<Shown>,
    epoch: Epoch,
    /// Whether the writer left the formulas for the next program to calculate.
    is_uncalculated: bool,
}

/// An xlsx file whose shared parts are loaded.
pub(super) struct Xlsx {
    package: Package,
    limits: Limits,
    context: Arc<Context>,
    /// Each sheet's part.
    paths: Vec<String>,
}

/// A reference from one part to another.
struct Link {
    id: String,
    /// The last word of its type, such as `worksheet`.
    role: String,
    path: String,
}

/// The part that lists a package's sheets, if it names one.
pub(super) fn main_part(package: &Package) -> Result<Option<String>> {
    let links = links(package, "")?;
    Ok(links.into_iter().find(|link| link.role == "officeDocument").map(|link| link.path))
}

fn links(package: &Package, part: &str) -> Result<Vec<Link>> {
    let (folder, name) = part.rsplit_once('/').unwrap_or(("", part));
    let mut links = Vec::new();
    let path = format!("{folder}/_rels/{name}.rels");
    if package.size(&path).is_none() {
        return Ok(links);
    }
    package.elements(&path, |_, element| {
        let [id, role, target] = ["Id", "Type", "Target"].map(|name| element.attribute(name));
        if let (Some(id), Some(role), Some(target)) = (id, role, target) {
            let role = role.rsplit('/').next().unwrap_or_default().to_owned();
            links.push(Link { id, role, path: resolve(folder, &target) });
        }
    })?;
    Ok(links)
}

fn resolve(folder: &str, target: &str) -> String {
    let base = if target.starts_with('/') { "" } else { folder };
    let mut steps = Vec::new();
    for step in base.split('/').chain(target.split('/')) {
        match step {
            "" | "." => {}
            ".." => _ = steps.pop(),
            _ => steps.push(step),
        }
    }
    steps.join("/")
}

impl Xlsx {
    /// Loads the workbook whose main part is `main`. There is none if it is too unusual.
    pub fn open(
        package: &Package,
        main: &str,
        limits: Limits,
    ) -> Result<Option<(Self, Vec<Sheet>)>> {
        let links = links(package, main)?;
        let (mut context, mut listed) = (Context::default(), Vec::new());
        package.elements(main, |parent, element| match (parent, element.name()) {
            ("workbook", "workbookPr") => context.epoch = Epoch::new(element.is_set("date1904")),
            ("workbook", "calcPr") => context.is_uncalculated = element.is_set("fullCalcOnLoad"),
            ("sheets", "sheet") => {
                listed.push(["name", "id", "state"].map(|it| element.attribute(it)))
            }
            _ => {}
        })?;
        let by_id: HashMap<_, _> = links.iter().map(|link| (link.id.as_str(), link)).collect();
        let (mut sheets, mut paths) = (Vec::new(), Vec::new());
        for [name, id, state] in listed {
            let link = id.and_then(|id| by_id.get(id.as_str()).copied());
            let is_visible = state.is_none_or(|state| state == "visible");
            // Old macro modules are listed as hidden sheets that have no part.
            let (Some(name), true) = (name, link.is_some() || !is_visible) else { return Ok(None) };
            let has_cells = link.is_some_and(|link| link.role == "worksheet");
            sheets.push(Sheet { name: name.into(), is_visible, has_cells });
            paths.push(link.map(|link| link.path.clone()).unwrap_or_default());
        }
        let part = |role: &str| {
            let linked = links.iter().find(|link| link.role == role).map(|link| link.path.clone());
            Some(linked.unwrap_or_else(|| format!("xl/{role}.xml")))
                .filter(|path| package.size(path).is_some())
        };
        if let Some(path) = part("styles") {
            context.formats = formats(package, &path)?;
        }
        if let Some(path) = part("sharedStrings") {
            let Some(strings) = Strings::load(package.read(&path)?, &limits)? else {
                return Ok(None);
            };
            context.strings = Arc::new(strings);
        }
        let xlsx = Self { package: package.clone(), limits, context: Arc::new(context), paths };
        Ok(Some((xlsx, sheets)))
    }

    /// The memory that it holds.
    pub fn bytes(&self) -> u64 {
        self.context.strings.bytes() as u64
    }

    /// The size of a sheet's XML.
    pub fn sheet_bytes(&self, sheet: usize) -> Option<u64> {
        self.package.size(self.paths.get(sheet)?)
    }

    pub fn cutter(&self, sheet: usize, cut: Cut) -> Result<Cutter> {
        let part = self.package.read(self.paths.get(sheet).map_or("", String::as_str))?;
        Ok(Cutter::new(part, Arc::clone(&self.context), cut, self.limits))
    }
}

fn formats(package: &Package, path: &str) -> Result<Vec<Shown>> {
    let (mut own, mut ids) = (HashMap::new(), Vec::new());
    package.elements(path, |parent, element| {
        let id = || element.number::<u32>("numFmtId").unwrap_or(0);
        match (parent, element.name()) {
            ("numFmts", "numFmt") => {
                own.extend(element.attribute("formatCode").map(|code| (id(), Shown::of(&code))));
            }
            ("cellXfs", "xf") => ids.push(id()),
            _ => {}
        }
    })?;
    let shown = |id| own.get(&id).cloned().unwrap_or_else(|| Shown::built_in(id));
    Ok(ids.into_iter().map(shown).collect())
}
