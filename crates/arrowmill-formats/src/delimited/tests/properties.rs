//! What holds for any text.

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::DelimitedOptions;
use crate::delimited::blocks::Scanner;
use crate::delimited::boundary::RowEnds;
use crate::delimited::grammar::Grammar;
use crate::delimited::layout::Layout;
use crate::delimited::plain::{Flaw, Record, Tokenizer};
use crate::delimited::{irregular, regular};
use crate::text::{Boundary, Cut, Piece};
use crate::write::tests::written;

/// Text that is mostly structure, long enough to cross blocks.
fn noise() -> impl Strategy<Value = String> {
    "[\",,\r\naaé1 ]{0,200}|([a1]{0,3}, {0,9}(\"[a\n,]{0,3}\"|a\")\r?\n){0,30}"
}

/// The same with all that any grammar gives a meaning.
fn wild_noise() -> impl Strategy<Value = String> {
    "([\"',,;\t\r\n\n\n\\\\=#~aé1 ]|Total|sep=|2024|\\|\\|){0,120}"
}

fn fields() -> impl Strategy<Value = Vec<Vec<String>>> {
    let field = "[a\",\r\n é']{0,4}|-?[0-9]{1,9}|[a\"]{40,70}";
    (2..5_usize).prop_flat_map(move |width| {
        prop::collection::vec(prop::collection::vec(field, width), 1..20)
    })
}

fn any_options() -> impl Strategy<Value = ReadOptions> {
    let options = ReadOptions::default;
    prop::sample::select(vec![
        options(),
        options().delimiter(",").header(true),
        options().delimiter("||").escape("\\"),
        options().delimiter("whitespace").comment("#"),
        options().row_separator("~").keep_extra(true),
        options().row_separator("\\r\\n").trim(true).footer(1),
        options().unwrap_formulas(true).footer(2),
    ])
}

fn layout(width: usize, required: usize, trims: bool) -> Layout {
    let grammar = Grammar { trims, ..Grammar::default() };
    Layout { grammar, names: vec![String::new(); width], required, ..Layout::default() }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 400,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_scanner_cuts_where_the_plain_tokenizer_does(text in noise(), trims: bool) {
        let grammar = Grammar { trims, ..Grammar::default() };
        let settled = text.strip_suffix('\r').unwrap_or(&text).as_bytes();
        let (mut tokenizer, mut record) = (Tokenizer::new(settled, &grammar, 9), Record::default());
        let mut expected = None;
        while tokenizer.read(&mut record) && !matches!(record.flaw, Some((Flaw::Unclosed, _))) {
            if record.span.end < tokenizer.position {
                expected = Some(Cut { end: tokenizer.position, lines: tokenizer.lines });
            }
        }
        for scanner in Scanner::available() {
            let mut row_ends = RowEnds::new(&grammar, 1, 0);
            row_ends.scanner = scanner;
            prop_assert_eq!(row_ends.last_end(text.as_bytes()), expected, "{:?}", scanner);
        }
    }

    #[test]
    fn a_cut_that_is_limited_in_lines_is_still_at_a_row_end(text in noise()) {
        let grammar = Grammar::default();
        if let Some(cut) = RowEnds::new(&grammar, 1 << 19, 0).last_end(text.as_bytes()) {
            let mut rows = Tokenizer::new(text.as_bytes(), &grammar, 9);
            while rows.position < cut.end && rows.read(&mut Record::default()) {}
            prop_assert_eq!(cut, Cut { end: rows.position, lines: rows.lines });
        }
    }

    #[test]
    fn every_scanner_gives_the_plain_grid_or_none(
        text in prop_oneof![
            noise(),
            "(([a1]{0,3}|\"(a|\r|\n|\"\"){0,3}\"),(a\"|é|)\n){1,30}",
            "( ?(a|\"a\n\"), {0,2}(é |\"\"|),{0,2}(\n|\r\n|\r){1,2}){1,20}",
        ],
        width in 2..4_usize,
        trims: bool,
    ) {
        let (layout, given) = (layout(width, 2, trims), DelimitedOptions::default().check().unwrap());
        let piece =
            Piece { file: "a".into(), text: text.into(), offset: 0, first_line: 1, is_rest: true };
        let (plain, remarks) = irregular::grid(&piece, &layout, &given);
        for scanner in Scanner::available() {
            let Some(grid) = regular::grid(&piece.text, &layout, 1, scanner) else { continue };
            prop_assert!(remarks.bad_rows.is_empty() && remarks.notices.is_empty());
            for column in 0..width {
                prop_assert_eq!(grid.strings(column).unwrap(), plain.strings(column).unwrap());
            }
            for row in 0..grid.rows {
                prop_assert_eq!(grid.lines.of(row), plain.lines.of(row));
                prop_assert_eq!(grid.span(row, width), plain.span(row, width));
            }
        }
    }

    #[test]
    fn reads_what_the_csv_crate_writes(
        rows in fields(),
        style in 0..5,
        chunk_bytes in 1..300_usize,
    ) {
        let width = rows[0].len();
        let names: Vec<_> = (0..width).map(|column| format!("c{column}")).collect();
        let options = ReadOptions::default().delimiter(",").types("text").skip_empty_rows(false);
        let options = options.skip(0).units(false).header(true);
        let mut builder = csv::WriterBuilder::new();
        let (builder, options) = match style {
            0 => (&mut builder, options),
            1 => (builder.terminator(csv::Terminator::CRLF), options),
            2 => (builder.quote(b'\''), options.quote("'")),
            3 => (builder.double_quote(false), options.escape("\\")),
            _ => (builder.terminator(csv::Terminator::Any(b'~')), options.row_separator("~")),
        };
        let mut writer = builder.from_writer(Vec::new());
        [names].iter().chain(&rows).for_each(|row| writer.write_record(row).unwrap());
        let text = writer.into_inner().unwrap();
        let table = read_all(&[&text], &options, &Survey { chunk_bytes, ..Survey::default() });
        let shown = |cell: &String| if cell.is_empty() { "-".to_owned() } else { cell.clone() };
        let expected = rows.iter().map(|row| row.iter().map(shown).collect::<Vec<_>>().join("|"));
        prop_assert_eq!(table.unwrap().rows, expected.collect::<Vec<_>>());
    }

    #[test]
    fn reads_what_our_writer_writes(
        rows in prop::collection::vec(
            (
                prop::option::of(-999..999_i64),
                prop::option::of("[a\"',;\t|\r\n \\\\=#]{0,5}|Total|'a'"),
                prop::option::of("[a ']{0,3}"),
            ),
            0..12,
        ),
        first in 0..3_usize,
    ) {
        let mut rows = rows;
        rows.push((Some(1), Some("x".to_owned()), Some("y".to_owned())));
        let columns: [(&str, ArrayRef); 3] = [
            ("id", Arc::new(Int64Array::from_iter(rows.iter().map(|row| row.0)))),
            ("long note", Arc::new(StringArray::from_iter(rows.iter().map(|row| row.1.clone())))),
            ("tag", Arc::new(StringArray::from_iter(rows.iter().map(|row| row.2.clone())))),
        ];
        let columns = columns.into_iter().skip(first).take(if first == 0 { 3 } else { 1 });
        let batch = RecordBatch::try_from_iter_with_nullable(columns.map(|(name, array)| (name, array, true))).unwrap();
        let text = written(std::slice::from_ref(&batch), "a.csv", &Default::default(), 1 << 20).unwrap();
        let reader = reader(&[&text[..]], &ReadOptions::default(), &Survey::default()).unwrap();
        let chunks = reader.read(0, &Vec::from_iter(0..batch.num_columns())).unwrap();
        let batches: Vec<_> = chunks.map(|chunk| chunk.unwrap().decode().unwrap().batch).collect();
        let read = arrow::compute::concat_batches(&reader.schema(), &batches).unwrap();
        prop_assert_eq!(read, batch, "{:?}", String::from_utf8_lossy(&text));
    }

    #[test]
    fn no_result_depends_on_chunks_or_threads(
        text in prop_oneof![noise().prop_map(|body| format!("a,b\n{body}")), wild_noise()],
        options in any_options(),
        chunk_bytes in 1..100_usize,
        threads in 1..4_usize,
    ) {
        let read = |survey| {
            let table = read_all(&[text.as_bytes()], &options, &survey).map_err(|it| it.to_string());
            table.map(|mut table| {
                // A long file's second table is looked for in a second way.
                table.notices.retain(|notice| !notice.contains("number of lines from there on"));
                table.notices.sort();
                table
            })
        };
        let workers = Workers::unpooled(threads);
        let cut = Survey { depth: Depth::Full, chunk_bytes, workers, ..Survey::default() };
        prop_assert_eq!(read(cut), read(Survey::default()));
    }
}

#[test]
fn common_untidiness_stays_on_the_vector_path() {
    for (text, trims) in
        [("1,a,\r\n2,b,\r\n", false), ("1,a\r\n\r\n2,b\n\n", false), ("1, \"a,b\"\n2, c\n", true)]
    {
        for (width, scanner) in
            [2, 3].into_iter().zip(Scanner::available().chain(Scanner::available()))
        {
            let grid = regular::grid(text.as_bytes(), &layout(width, 2, trims), 1, scanner);
            assert_eq!(grid.map(|grid| grid.rows), Some(2), "{text:?}");
        }
    }
}
