mod faults;
mod layout;
mod properties;
mod types;

use std::io::{Cursor, Write};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use rust_xlsxwriter::{Format, Workbook, Worksheet};
use serde_json::Value;
use zip::write::SimpleFileOptions;

use crate::values::sql_type_name;
use crate::{
    BadRow, BytesInput, Dataset, Depth, ErrorKind, Input, Notice, ReadOptions, Reader, Result,
    Survey,
};

/// Some files, and how to read them.
#[derive(Clone, Default)]
struct Case {
    files: Vec<BytesInput>,
    options: ReadOptions,
    survey: Survey,
}

/// All that a reading gave.
#[derive(Debug)]
struct Outcome {
    batch: RecordBatch,
    lines: Vec<u64>,
    sheets: Vec<String>,
    bad_rows: Vec<BadRow>,
    notices: Vec<Notice>,
}

/// Writes cells from the given row on. They are split by `|`: a number, `true`, `5@FORMAT`, or text,
/// which `'` forces.
fn put(sheet: &mut Worksheet, first_line: u32, rows: &[&str]) {
    for (row, cells) in (first_line - 1..).zip(rows) {
        for (column, cell) in (0..).zip(cells.split('|')).filter(|(_, cell)| !cell.is_empty()) {
            let (value, format) = cell.split_once('@').unwrap_or((cell, "General"));
            let format = Format::new().set_num_format(format);
            match (value.parse::<f64>(), value.parse::<bool>()) {
                (Ok(number), _) => sheet.write_number_with_format(row, column, number, &format),
                (_, Ok(flag)) => sheet.write_boolean(row, column, flag),
                _ => sheet.write_string(row, column, cell.trim_start_matches('\'')),
            }
            .unwrap();
        }
    }
}

fn built(build: impl FnOnce(&mut Workbook)) -> Vec<u8> {
    let mut book = Workbook::new();
    build(&mut book);
    book.save_to_buffer().unwrap()
}

fn workbook(rows: &[&str]) -> Vec<u8> {
    built(|book| put(book.add_worksheet(), 1, rows))
}

fn sheet(rows: &[&str]) -> Case {
    file(workbook(rows))
}

fn file(bytes: Vec<u8>) -> Case {
    Case::default().and("a.xlsx", bytes)
}

fn zipped(parts: &[(&str, &[u8])]) -> Vec<u8> {
    let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, content) in parts {
        zip.start_file(*name, SimpleFileOptions::default()).unwrap();
        zip.write_all(content).unwrap();
    }
    zip.finish().unwrap().into_inner()
}

fn links(links: &[(&str, &str)]) -> String {
    let link = |(role, target): &(&str, &str)| {
        format!(
            r#"<Relationship Id="{role}" Type="urn:x/relationships/{role}" Target="{target}"/>"#
        )
    };
    format!("<Relationships>{}</Relationships>", links.iter().map(link).collect::<String>())
}

/// A workbook of one sheet, from XML. Style 1 is a date.
fn by_hand(sheet: &str, strings: &str, settings: &str) -> Vec<u8> {
    let sheets = r#"<sheets><sheet name="S" r:id="worksheet"/></sheets>"#;
    let styles =
        r#"<styleSheet><cellXfs><xf numFmtId="0"/><xf numFmtId="14"/></cellXfs></styleSheet>"#;
    zipped(&[
        ("_rels/.rels", links(&[("officeDocument", "xl/workbook.xml")]).as_bytes()),
        ("xl/_rels/workbook.xml.rels", links(&[("worksheet", "/xl/s.xml")]).as_bytes()),
        ("xl/workbook.xml", format!("<workbook>{settings}{sheets}</workbook>").as_bytes()),
        ("xl/styles.xml", styles.as_bytes()),
        ("xl/sharedStrings.xml", format!("<sst>{strings}</sst>").as_bytes()),
        ("xl/s.xml", sheet.as_bytes()),
    ])
}

/// A sheet whose one column, `a`, has these cells. Its dimension is wrong.
fn column_xml(cells: &[&str]) -> String {
    let rows: String = cells.iter().map(|cell| format!("<row>{cell}</row>")).collect();
    let header = r#"<row><c t="str"><v>a</v></c></row>"#;
    format!(r#"<worksheet><dimension ref="A1"/><sheetData>{header}{rows}</sheetData></worksheet>"#)
}

fn cells(cells: &[&str]) -> Case {
    file(by_hand(&column_xml(cells), "", ""))
}

/// An ods file of one sheet, from the XML of its rows. `t:` stands for `table:` and `o:` for `office:`.
fn ods(rows: &str) -> Case {
    let content = format!(r#"<o:body><t:table t:name="S">{rows}</t:table></o:body>"#);
    let spell = |text: String, lead| {
        let text = text.replace(&format!("{lead}t:"), &format!("{lead}table:"));
        text.replace(&format!("{lead}o:"), &format!("{lead}office:"))
    };
    let bytes = zipped(&[
        ("mimetype", b"application/vnd.oasis.opendocument.spreadsheet"),
        ("META-INF/manifest.xml", b"<manifest:manifest/>"),
        ("content.xml", ["<", "/", " "].into_iter().fold(content, spell).as_bytes()),
    ]);
    Case::default().and("a.ods", bytes)
}

impl Case {
    fn and(mut self, name: &str, bytes: Vec<u8>) -> Self {
        self.files.push(BytesInput::new(name, bytes));
        self
    }

    fn with(&self, options: Value) -> Self {
        Self { options: serde_json::from_value(options).unwrap(), ..self.clone() }
    }

    fn sized(mut self, sample_bytes: usize, chunk_bytes: usize) -> Self {
        self.survey = Survey { sample_bytes, chunk_bytes, ..self.survey };
        self
    }

    fn open(&self) -> Result<Dataset> {
        let inputs = self.files.iter().map(|file| Arc::new(file.clone()) as Arc<dyn Input>);
        Dataset::open(inputs.collect(), &self.options, &self.survey)
    }

    fn once(&self) -> Result<Outcome> {
        let reader = self.open()?;
        let schema = reader.schema();
        let columns: Vec<_> = (0..schema.fields().len()).collect();
        let (mut batches, mut lines, mut sheets, mut bad_rows) = (vec![], vec![], vec![], vec![]);
        let mut notices = reader.findings().notices.clone();
        for index in 0..self.files.len() {
            for chunk in reader.read(index, &columns)? {
                let decoded = chunk?.decode()?;
                for row in 0..decoded.batch.num_rows() {
                    lines.push(decoded.lines.of(row).unwrap());
                    sheets.push(decoded.sheet.as_deref().unwrap().to_owned());
                }
                for notice in decoded.notices {
                    match notices.iter_mut().find(|known| known.is_like(&notice)) {
                        Some(known) => known.count += notice.count,
                        None => notices.push(notice),
                    }
                }
                batches.push(decoded.batch);
                bad_rows.extend(decoded.bad_rows);
            }
        }
        Ok(Outcome { batch: concat_batches(&schema, &batches)?, lines, sheets, bad_rows, notices })
    }

    /// As the engine reads: starting over after a contradiction.
    fn run(&self) -> Result<Outcome> {
        self.once().or_else(|error| {
            let mut full = self.clone();
            full.survey.depth = Depth::Full;
            if error.kind() == ErrorKind::Contradicted { full.once() } else { Err(error) }
        })
    }

    #[track_caller]
    fn gives(&self, table: &[&str]) -> Outcome {
        let outcome = self.run().unwrap();
        assert_eq!(outcome.table(), table);
        outcome
    }

    #[track_caller]
    fn fails(&self, phrases: &[&str]) {
        let error = self.run().unwrap_err().to_string();
        assert!(phrases.iter().all(|phrase| error.contains(phrase)), "{error}");
    }
}

impl Outcome {
    /// The columns with their types, and then the rows. NULL is `∅`.
    fn table(&self) -> Vec<String> {
        let fields = self.batch.schema_ref().fields().iter();
        let header = fields.map(|it| format!("{} {}", it.name(), sql_type_name(it.data_type())));
        let options = FormatOptions::new().with_null("∅");
        let show = |row| {
            let cell = |it| ArrayFormatter::try_new(it, &options).unwrap().value(row).to_string();
            self.batch.columns().iter().map(|it| cell(it.as_ref())).collect::<Vec<_>>().join("|")
        };
        let header = header.collect::<Vec<_>>().join("|");
        [header].into_iter().chain((0..self.batch.num_rows()).map(show)).collect()
    }

    /// Holds that there is one warning for each phrase, in order.
    #[track_caller]
    fn warns(&self, phrases: &[&str]) {
        let notices: Vec<_> = self.notices.iter().map(ToString::to_string).collect();
        let is_said = notices.iter().zip(phrases).all(|(notice, phrase)| notice.contains(phrase));
        assert!(is_said && notices.len() == phrases.len(), "{notices:#?}");
    }
}
