//! The XML of a worksheet and, after a form feed, that of its shared strings.

#![no_main]

use std::io::{Cursor, Write};

use arrowmill_fuzz::Case;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

const CHOICES: &[&str] = &[
    r#""fill_merged": true"#,
    r#""header": true"#,
    r#""header": false"#,
    r#""header": [1, 2]"#,
    r#""skip": 1"#,
    r#""units": true"#,
    r#""footer": 1"#,
    r#""skip_empty_rows": false"#,
    r#""names": ["a", "b"]"#,
    r#""keep_extra": true"#,
];

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Some((case, xml)) = Case::take(data, "", CHOICES) {
        let mut parts = xml.splitn(2, |byte| *byte == b'\x0c');
        let (sheet, strings) = (parts.next(), parts.next());
        case.check("a.xlsx", workbook(sheet.unwrap_or_default(), strings.unwrap_or(b"<sst/>")));
    }
});

/// Styles 1 to 4 are a date, a time, both, and a duration.
const STYLES: &[u8] = br#"<styleSheet><cellXfs><xf numFmtId="0"/><xf numFmtId="14"/>
<xf numFmtId="21"/><xf numFmtId="22"/><xf numFmtId="46"/></cellXfs></styleSheet>"#;

fn workbook(sheet: &[u8], strings: &[u8]) -> Vec<u8> {
    let link = |role: &str, target: &str| {
        let link = format!(r#"<Relationship Id="1" Type="x/{role}" Target="{target}"/>"#);
        format!("<Relationships>{link}</Relationships>").into_bytes()
    };
    let parts: [(_, &[u8]); _] = [
        ("_rels/.rels", &link("officeDocument", "xl/workbook.xml")),
        ("xl/_rels/workbook.xml.rels", &link("worksheet", "sheet.xml")),
        ("xl/workbook.xml", br#"<workbook><sheets><sheet name="S" r:id="1"/></sheets></workbook>"#),
        ("xl/styles.xml", STYLES),
        ("xl/sharedStrings.xml", strings),
        ("xl/sheet.xml", sheet),
    ];
    let stored = SimpleFileOptions::default().compression_method(CompressionMethod::Stored);
    let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, content) in parts {
        zip.start_file(name, stored).expect("a new name");
        zip.write_all(content).expect("room in memory");
    }
    zip.finish().expect("room in memory").into_inner()
}
