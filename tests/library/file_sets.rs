//! Picking files and adding columns through the builder.

use arrowmill::{FileSource, Origin, Pipeline};

use crate::support::Recorder;

#[tokio::test]
async fn listed_files_come_with_their_partitions_constants_and_origins() {
    let folder = tempfile::tempdir().unwrap();
    for (number, day) in ["day=01", "day=02", "day=03"].into_iter().enumerate() {
        let day = folder.path().join("env=test").join(day);
        std::fs::create_dir_all(&day).unwrap();
        std::fs::write(day.join("a.csv"), format!("id\n{number}\n")).unwrap();
        std::fs::write(day.join("notes.txt"), "not data").unwrap();
    }
    let source = FileSource::new(folder.path().join("env=test"))
        .files(["day=03", "day=01/a.csv"])
        .file_pattern(r"\.csv$")
        .partitions(["env", "day"])
        .column_type("day", "integer")
        .constant("shop", "007")
        .add_columns([Origin::File, Origin::Line]);
    let sink = Recorder::default();
    let report = Pipeline::from(source).to(sink.clone()).run().await.unwrap();
    assert_eq!(sink.lines(), ["0|test|1|007|a.csv|2", "2|test|3|007|a.csv|2"]);
    assert!(report.warnings.is_empty(), "{:?}", report.warnings);
}
