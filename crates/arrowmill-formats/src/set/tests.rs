use arrow::array::AsArray;

use super::*;
use crate::{BytesInput, cast};

fn open(files: &[(&str, &str)], options: &ReadOptions) -> Result<FileSet> {
    let member = |(name, text): &(&str, &str)| Member {
        input: Arc::new(BytesInput::new(*name, (*text).to_owned())),
        depth: name.matches('/').count().saturating_sub(1),
    };
    let survey = Survey { chunk_bytes: 8, ..Survey::default() };
    FileSet::open(files.iter().map(member).collect(), options, &survey)
}

/// One column alone, as text.
fn column(set: &FileSet, name: &str) -> Vec<Option<String>> {
    let at = set.schema().index_of(name).unwrap();
    let chunks = (0..set.members.len()).flat_map(|index| set.read(index, &[at]).unwrap());
    let values = chunks.flat_map(|chunk| {
        let batch = chunk.unwrap().decode().unwrap().batch;
        assert_eq!(batch.num_columns(), 1);
        let text = cast::exact(batch.column(0), &DataType::Utf8).unwrap().array;
        text.as_string::<i32>().iter().map(|it| it.map(str::to_owned)).collect::<Vec<_>>()
    });
    values.collect()
}

#[test]
fn a_folder_name_is_unescaped_only_where_that_gives_text() {
    let names = ["a%2Fb%3D", "5%ab", "100%", "a+b", "__HIVE_DEFAULT_PARTITION__", ""];
    let paths = names.map(|name| format!("in/k={name}/a.csv"));
    let files = paths.each_ref().map(|path| (path.as_str(), "id\n1\n"));
    let values = column(&open(&files, &ReadOptions::default()).unwrap(), "k");
    let values: Vec<_> = values.iter().map(Option::as_deref).collect();
    assert_eq!(values, [Some("a/b="), Some("5%ab"), Some("100%"), Some("a+b"), None, Some("")]);
}

#[test]
fn the_decimal_mark_of_the_content_is_not_that_of_the_folders() {
    let options = ReadOptions::default().decimal(crate::DecimalMark::Comma);
    let set = open(&[("in/rate=1.500/a.csv", "id;n\n1;2,5\n")], &options).unwrap();
    assert_eq!(column(&set, "rate"), [Some("1.5".to_owned())]);
}

#[test]
fn lines_are_counted_across_chunks() {
    let text = "id,s\n1,a\n2,\"b\nc\"\n3,d\n4,e\n5,f\n";
    let options = ReadOptions::default().add_columns([Origin::Line]);
    let lines = column(&open(&[("a.csv", text)], &options).unwrap(), "_line");
    assert_eq!(lines, ["2", "3", "5", "6", "7"].map(|line| Some(line.to_owned())));
}

#[test]
fn readers_keep_the_text_of_rows_only_for_raw() {
    assert!(!ReadOptions::default().add_columns([Origin::File]).keeps_raw());
    assert!(ReadOptions::default().raw(true).keeps_raw());
}
