//! The scanner against calamine, and results against the way a sheet is cut.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::Workers;
use crate::excel::book::Book;
use crate::excel::grid::{Cut, Piece};
use crate::typed::Stored;

fn config(cases: u32) -> ProptestConfig {
    let rng_seed = RngSeed::Fixed(7);
    ProptestConfig { cases, rng_seed, failure_persistence: None, ..ProptestConfig::default() }
}

/// Every cell and merged range of the first sheet, with its place and its kind.
fn contents(bytes: &[u8], is_plain: bool, cut: Cut) -> Result<Vec<String>> {
    let options = ReadOptions::default();
    let stored = Stored::new(Arc::new(BytesInput::new("a.xlsx", bytes.to_vec())), &options, true)?;
    let book = Arc::into_inner(Book::open(&stored, &options)?).unwrap();
    let book = if is_plain { book.through_calamine() } else { book };
    let mut contents = Vec::new();
    for piece in book.pieces(0, cut)? {
        let piece = piece?;
        if let Piece::Merges(merges) = &piece {
            contents.push(format!("{merges:?}"));
        }
        for row in piece.into_grid(&(1..=u32::MAX))?.rows(usize::MAX) {
            for (column, value) in row.cells {
                let kind = (!value.cell.is_text()).then(|| std::mem::discriminant(&value.cell));
                contents.push(format!("{} {column} {kind:?} {:?}", row.line, value.text));
            }
        }
    }
    Ok(contents)
}

fn agrees_with_calamine(bytes: &[u8], cut: Cut) {
    let plain = contents(bytes, true, Cut::new(1 << 20, 1)).unwrap();
    assert_eq!(contents(bytes, false, cut).unwrap(), plain);
}

fn cuts() -> impl Strategy<Value = Cut> {
    (1..600_usize, proptest::option::of(1..4_usize)).prop_map(|(bytes, rows)| Cut { bytes, rows })
}

/// A cell as [`put`] takes it.
fn cell() -> impl Strategy<Value = String> {
    let formats = ["0.00", "d/m/yy", "d/m/yy h:mm", "h:mm", "[h]:mm", "00000"];
    prop_oneof![
        Just(String::new()),
        any::<i32>().prop_map(|it| it.to_string()),
        (-1e9..1e9_f64).prop_map(|it| it.to_string()),
        any::<bool>().prop_map(|it| it.to_string()),
        (0..400_000, proptest::sample::select(formats.to_vec()))
            .prop_map(|(eighths, format)| format!("{}@{format}", f64::from(eighths) / 8.0)),
        "'(N/A|2024-01-31|_x000D_|</row>|[ a&<\"é😀\r\n\u{1}]{1,6})",
    ]
}

/// Rows under a header. They are alike but for a few cells, as in a real table.
fn rows() -> impl Strategy<Value = Vec<String>> {
    let surprises = proptest::collection::vec((0..12_usize, 0..4_usize, cell()), 0..5);
    (proptest::collection::vec(cell(), 3), surprises).prop_map(|(usual, surprises)| {
        let mut rows = vec![[usual, vec![String::new()]].concat(); 12];
        surprises.into_iter().for_each(|(row, column, cell)| rows[row][column] = cell);
        ["a|b|c".to_owned()].into_iter().chain(rows.iter().map(|row| row.join("|"))).collect()
    })
}

/// The attributes and content of a cell. `~` stands for the prefix of names.
const CELLS: [(&str, &str); 14] = [
    ("", "<~v>12</~v>"),
    (" s=\"1\"", "<~v>45000.5</~v>"),
    (" t='n' s = '1'", "\n <~v> 45000 </~v>\n"),
    ("", "<~f>IF(A1&gt;2,\"&lt;row&gt;\",1)</~f><~v>-1.5E-7</~v>"),
    (" t=\"s\"", "<~v>0</~v>"),
    (" t=\"s\" cm=\"a>b\"", "<~v>1</~v>"),
    (" t=\"b\"", "<~v>1</~v>"),
    (" t=\"e\"", "<~v>#N/A</~v>"),
    (" t=\"str\"", "<~f t=\"shared\" si=\"0\"/><~v>a &amp; b_x000A_&#x41;</~v>"),
    (" t=\"inlineStr\"", "<~is><~t>x &lt; y</~t></~is>"),
    (" t=\"inlineStr\"", "<~is><~r><~t>a</~t></~r><~r><~t/></~r><~r><~t>b</~t></~r></~is>"),
    (" t=\"d\"", "<~v>2024-02-29T12:30:00</~v>"),
    (" s=\"1\"", ""),
    ("", "<~v/>"),
];
const ODD: &str = "<~c t=\"inlineStr\"><~is><~t><![CDATA[</~row><~row>]]></~t></~is></~c>";
const STRINGS: &str =
    "<si><t>one</t></si><x:si><x:r><x:t>t</x:t></x:r><x:r><x:t>wo</x:t></x:r></x:si>";

/// A sheet whose rows and cells may or may not say where they are.
fn sheet_xml() -> impl Strategy<Value = String> {
    let place = || proptest::option::weighted(0.7, 0..3_usize);
    let row = (place(), proptest::collection::vec((place(), 0..CELLS.len()), 0..4));
    let rows = proptest::collection::vec(row, 0..10);
    (rows, "(x:)?", "(\n )?", 0..40_usize).prop_map(|(rows, prefix, space, odd)| {
        let (mut xml, mut line) = (String::new(), 0);
        for (index, (gap, cells)) in rows.into_iter().enumerate() {
            line += 1 + gap.unwrap_or(0);
            let number = gap.map(|_| format!(" r=\"{line}\"")).unwrap_or_default();
            let (mut content, mut column) = (String::new(), 0);
            for (gap, cell) in cells {
                column += 1 + gap.unwrap_or(0) as u8;
                let place = gap.map(|_| format!(" r=\"{}{line}\"", char::from(b'@' + column)));
                let (place, (attributes, inside)) = (place.unwrap_or_default(), CELLS[cell]);
                content += &match inside {
                    "" => format!("<~c{place}{attributes}/>{space}"),
                    _ => format!("<~c{place}{attributes}>{inside}</~c>{space}"),
                };
            }
            content += if index == odd { ODD } else { "" };
            xml += &match content.is_empty() {
                true => format!("<~row{number}/>"),
                false => format!("<~row{number}>{space}{content}</~row>{space}"),
            };
        }
        let end = r#"<~mergeCells><~mergeCell ref="A1:B2"/></~mergeCells><~rowBreaks/>"#;
        format!("<~worksheet><~sheetData>{xml}</~sheetData>{end}</~worksheet>")
            .replace('~', &prefix)
    })
}

proptest! {
    #![proptest_config(config(40))]

    #[test]
    fn saved_workbooks_read_as_with_calamine(rows in rows(), cut in cuts()) {
        agrees_with_calamine(&workbook(&rows.iter().map(String::as_str).collect::<Vec<_>>()), cut);
    }

    #[test]
    fn the_result_depends_on_no_cut_sample_or_thread(rows in rows(), sample in 1..900_usize, chunk in 1..900_usize) {
        let case = sheet(&rows.iter().map(String::as_str).collect::<Vec<_>>());
        let whole = case.run().unwrap();
        let mut cut = case.sized(sample, chunk);
        cut.survey.workers = Workers::unpooled(3);
        let cut = cut.run().unwrap();
        prop_assert_eq!((cut.table(), cut.lines), (whole.table(), whole.lines));
    }
}

proptest! {
    #![proptest_config(config(300))]

    #[test]
    fn any_spelling_of_a_sheet_reads_as_with_calamine(xml in sheet_xml(), cut in cuts()) {
        agrees_with_calamine(&by_hand(&xml, STRINGS, ""), cut);
    }

    #[test]
    fn broken_xml_causes_no_panic(
        xml in sheet_xml(),
        edits in proptest::collection::vec((any::<prop::sample::Index>(), 0..9_usize, "[<>/\"=é9&: ]{0,2}"), 1..4),
        chunk in 1..300_usize,
    ) {
        let mut xml = xml.into_bytes();
        for (at, count, text) in edits {
            let at = at.index(xml.len());
            xml.splice(at..xml.len().min(at + count), text.bytes());
        }
        let outcome = file(by_hand(&String::from_utf8_lossy(&xml), STRINGS, "")).sized(chunk, chunk).run();
        prop_assert!(outcome.err().is_none_or(|error| !error.message().contains("internal error")));
    }
}
