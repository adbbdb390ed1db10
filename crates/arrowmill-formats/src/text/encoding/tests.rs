use std::sync::Arc;

use encoding_rs::Encoding;
use proptest::prelude::*;

use super::Charset;
use crate::text::TextInput;
use crate::text::tests::{Pipe, file, pieces};
use crate::{BytesInput, Dataset, ReadOptions, Reader, Survey};

fn encode(text: &str, label: &str) -> Vec<u8> {
    let units = || text.encode_utf16();
    match label {
        "UTF-16LE" => units().flat_map(u16::to_le_bytes).collect(),
        "UTF-16BE" => units().flat_map(u16::to_be_bytes).collect(),
        "UTF-32LE" => text.chars().flat_map(|it| u32::from(it).to_le_bytes()).collect(),
        "UTF-32BE" => text.chars().flat_map(|it| u32::from(it).to_be_bytes()).collect(),
        _ => {
            let (bytes, _, is_lossy) = Encoding::for_label(label.as_bytes()).unwrap().encode(text);
            assert!(!is_lossy, "{text} in {label}");
            bytes.into_owned()
        }
    }
}

fn all_of(input: &TextInput, piece_bytes: usize) -> Vec<u8> {
    pieces(input, piece_bytes).unwrap().into_iter().flat_map(|piece| piece.text).collect()
}

/// The text, and the encoding that it was taken to have.
fn read(stored: &[u8]) -> (Vec<u8>, String) {
    let input = file("a", stored, &ReadOptions::default());
    (all_of(&input, 1 << 16), input.charset().to_string())
}

fn assert_detected(samples: &[(&str, &str)]) {
    let misread = samples.iter().filter_map(|(label, sample)| {
        let text = format!("id,name\n1,{sample}\n");
        let (read, taken_for) = read(&encode(&text, label));
        let is_named = *label != "windows-1252" || taken_for == *label;
        (read != text.as_bytes() || !is_named).then(|| format!("{sample} ({label}): {taken_for}"))
    });
    assert_eq!(misread.collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn short_western_text_is_windows_1252() {
    let samples = "Zoë Müller, René Côté|£5|5 €|€5|“quoted”|it’s|a – b|café|Søren|Åsa|naïve|ñ|São \
                   Paulo|Straße|21 °C|5 µg|12 m²|½|Acme®|©2020|Crème brûlée|Niccolò|À la carte|1\u{a0}000|\
                   Ærø|„Gruß“ für Jörg|¿Qué?|£m|Œuvre|MÜLLER|Hämäläinen|Guðrún|wait…|• one|\
                   Peña, Bjørn, Françoise, João, Günther, Håkan, Agnès, Inês, Jesús, Anaïs|Nº 5|Škoda";
    assert_detected(&samples.split('|').map(|it| ("windows-1252", it)).collect::<Vec<_>>());
}

#[test]
fn a_few_words_show_other_code_pages() {
    assert_detected(&[
        ("windows-1250", "Łódź, Michał Wałęsa"),
        ("windows-1250", "Jiří Dvořák, České Budějovice"),
        ("windows-1250", "Petrović, Kovačević"),
        ("windows-1250", "Győr, Kőrösi, tűzoltó"),
        ("iso-8859-2", "Śląsk, Gdańsk, książka, Wrocław"),
        ("windows-1251", "Иван"),
        ("windows-1251", "Москва\n2,Санкт-Петербург"),
        ("windows-1251", "Київ, Львів"),
        ("koi8-r", "Москва, Иван Петров"),
        ("ibm866", "Москва, Иван Петров"),
        ("windows-1253", "Αθήνα, Θεσσαλονίκη"),
        ("windows-1254", "Işık Yılmaz, Çağlar Şahin"),
        ("windows-1257", "Jānis Bērziņš, Rīga"),
        ("gbk", "北京\n2,上海"),
        ("gbk", "张三,男\n2,李四,女\n3,王芳,女"),
        ("big5", "台北市\n2,高雄市"),
        ("shift_jis", "山田太郎\n2,東京"),
        ("shift_jis", "カタカナ"),
        ("euc-jp", "山田さん\n2,東京タワー"),
        ("iso-2022-jp", "山田太郎"),
        ("euc-kr", "김철수\n2,서울"),
        ("windows-1250", "Poznań, Gdańsk, Černý"),
        ("gbk", "刘伟,男"),
        ("shift_jis", "山田,京都"),
        ("UTF-8", "π"),
    ]);
}

#[test]
fn wide_encodings_need_no_mark() {
    for label in ["UTF-16LE", "UTF-16BE", "UTF-32LE", "UTF-32BE"] {
        for text in ["a,b\n1,é😀\n", "имя\nВладимир\n", "姓名地址\n北京市朝阳区一号\n"]
        {
            for mark in ["", "\u{feff}"] {
                let stored = encode(&format!("{mark}{text}"), label);
                assert_eq!(read(&stored), (text.into(), label.into()), "{text}");
            }
        }
    }
    for text in ["id,s\n1,a\0b\n", "one\0three\0seven\0", "ab\0\0\0\0\0\0\ncd\0\0\0\0\0\0\n"] {
        assert_eq!(read(text.as_bytes()).0, text.as_bytes());
    }
}

#[test]
fn damaged_utf8_stays_utf8() {
    let gap = "plain\n".repeat(30_000);
    let cases = [
        ["é\n".as_bytes(), b"a\xff\nb\xe9\n"].concat(),
        [b"a\xe9\n", gap.as_bytes(), "Zoë\n".as_bytes()].concat(),
        ["Zoë\n".as_bytes(), gap.as_bytes(), &b"a\xe9\n".repeat(99)].concat(),
        ["北京市朝阳".as_bytes(), b"\xe5\x8c\n"].concat(),
        ["Иван\n".as_bytes(), b"\xd0\n"].concat(),
    ];
    for stored in cases {
        assert!(read(&stored) == (stored.clone(), "UTF-8".into()));
    }
}

#[test]
fn a_first_character_that_is_utf8_by_chance_does_not_decide() {
    let text = format!("女\n{}{}", "plain\n".repeat(30_000), "北京市朝阳区\n".repeat(9));
    let stored = encode(&text, "gbk");
    assert!(read(&stored).0 == text.as_bytes());
    assert!(all_of(&Pipe::of([&stored[..]]), 999) == text.as_bytes());
}

#[test]
fn what_cannot_be_decoded_stays_invalid_on_its_own_line() {
    let japanese = encode(&"東京都の山田さんです\n".repeat(20), "shift_jis");
    let western = encode(&"René Côté\n".repeat(20), "windows-1252");
    let wide = encode(&format!("\u{feff}{}", "ab\n".repeat(20)), "UTF-16LE");
    let cases = [
        [&japanese[..], b"\x93\n", &japanese].concat(),
        [&western[..], "Zoë\n".as_bytes(), &western].concat(),
        [&wide[..], b"\0\xd8\n\0a\0"].concat(),
        [&wide[..], b"a"].concat(),
    ];
    for stored in cases {
        let (text, charset) = read(&stored);
        let lines = text.split(|byte| *byte == b'\n').enumerate();
        let invalid = lines.filter(|(_, line)| str::from_utf8(line).is_err());
        assert_eq!(invalid.map(|(index, _)| index).collect::<Vec<_>>(), [20], "{charset}");
    }
}

#[test]
fn an_xml_declaration_names_the_encoding() {
    let declaring = |label| format!("<?xml version='1.0' encoding = '{label}'?><a>ř</a>");
    let text = declaring("ISO-8859-2");
    assert_eq!(read(&encode(&text, "iso-8859-2")).0, text.as_bytes());
    assert_eq!(read(declaring("utf-16").as_bytes()).1, "UTF-8");
    let input = file("a", declaring("EBCDIC").as_bytes(), &ReadOptions::default());
    assert!(pieces(&input, 9).unwrap_err().message().contains("\"EBCDIC\""));
}

#[test]
fn the_usual_names_are_known() {
    let names = "utf8 UTF-8 utf-8-sig utf_16_le UTF-16 utf-32-be latin1 latin-1 ISO_8859_2 cp1252 \
                 Windows1251 cp932 Shift-JIS sjis euc_kr cp949 gb2312 GB18030 koi8_r mac_roman";
    for name in names.split(' ') {
        assert!(Charset::named(name).is_some(), "{name}");
    }
    let input = Arc::new(BytesInput::new("a", ""));
    let error = TextInput::new(input, &ReadOptions::default().encoding("klingon")).unwrap_err();
    assert_eq!(error.keys(), ["encoding"]);
}

#[test]
fn only_marks_that_start_a_line_and_end_bytes_that_end_the_file_are_dropped() {
    let stored = "\u{feff}a\u{feff}\x1a\n\u{feff}b\n\x1a\x1a";
    for label in ["UTF-8", "UTF-16BE"] {
        let stored = encode(stored, label);
        assert_eq!(read(&stored).0, "a\u{feff}\x1a\nb\n".as_bytes());
        assert_eq!(all_of(&Pipe::of(stored.chunks(1)), 1), "a\u{feff}\x1a\nb\n".as_bytes());
    }
}

/// The warnings of reading `stored` as a table.
fn warnings(stored: Vec<u8>, options: &ReadOptions) -> Vec<String> {
    let survey = Survey { sample_bytes: 100, chunk_bytes: 10_000, ..Survey::default() };
    let input = Arc::new(BytesInput::new("a.csv", stored));
    let dataset = Dataset::open(vec![input], options, &survey).unwrap();
    let mut notices = dataset.findings().notices.clone();
    for chunk in dataset.read(0, &[0, 1]).unwrap() {
        notices.extend(chunk.unwrap().decode().unwrap().notices);
    }
    notices.iter().map(ToString::to_string).collect()
}

#[test]
fn a_guess_is_reported_once_however_late_it_is_made() {
    for rows in [1, 60_000] {
        let text = format!("id,name\n{}2,Zoë\n", "1,Bo\n".repeat(rows));
        let stored = encode(&text, "windows-1252");
        let [warning] = &warnings(stored.clone(), &ReadOptions::default())[..] else { panic!() };
        assert!(warning.starts_with("a.csv: ") && warning.contains("`encoding=windows-1252`"));
        assert_eq!(warnings(stored, &ReadOptions::default().encoding("cp1252")), [""; 0]);
    }
}

#[test]
fn a_mark_overrules_the_option_aloud() {
    let stored = encode("\u{feff}id,name\n1,Zoë\n", "UTF-16BE");
    let declared = |label| warnings(stored.clone(), &ReadOptions::default().encoding(label));
    assert_eq!(declared("utf-16"), [""; 0]);
    assert!(declared("cp1252")[0].contains("read as UTF-16BE"));
}

/// Each encoding, and some characters that it has.
const REPERTOIRES: [(&str, &str); 14] = [
    ("UTF-8", "é北😀\u{fffd}"),
    ("UTF-16LE", "é北😀"),
    ("UTF-16BE", "é北😀"),
    ("UTF-32LE", "é北😀"),
    ("UTF-32BE", "é北😀"),
    ("windows-1252", "éÃ©€"),
    ("windows-1250", "łřő"),
    ("windows-1251", "яЖї"),
    ("gbk", "北€丂"),
    ("gb18030", "北€😀"),
    ("big5", "台許功"),
    ("shift_jis", "表ソｱ"),
    ("euc-jp", "表ソｱ"),
    ("euc-kr", "서울똠"),
];

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(3),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn each_encoding_round_trips_however_it_is_cut(
        (label, letters) in proptest::sample::select(&REPERTOIRES[..]),
        picks in proptest::collection::vec(0..8usize, 0..700),
        burst in 1..9usize,
        piece_bytes in 1..40usize,
    ) {
        let letters: Vec<_> = letters.chars().chain("a,\r\n".chars()).collect();
        let text: String = picks.iter().map(|pick| letters[pick % letters.len()]).collect();
        let (stored, options) = (encode(&text, label), ReadOptions::default().encoding(label));
        let pipe = TextInput::new(Pipe::input(stored.chunks(burst)), &options).unwrap();
        for input in [pipe, file("a", &stored, &options)] {
            prop_assert_eq!(all_of(&input, piece_bytes), text.as_bytes());
            let widths = text.chars().map(|it| input.charset().stored_bytes(it));
            prop_assert_eq!(widths.sum::<usize>(), stored.len());
        }
    }

    #[test]
    fn any_bytes_give_the_same_text_however_they_are_cut(
        label in proptest::option::of(proptest::sample::select(&REPERTOIRES[..])),
        ascii in 1020..1030usize,
        bytes in proptest::collection::vec(
            proptest::sample::select(&b"a0\n\x1a\xef\xbb\xbf\xc3\xe2\x80\x81\xd8\xe9\xff"[..]),
            0..40,
        ),
        piece_bytes in 1..40usize,
    ) {
        let stored = [b"a\n".repeat(ascii)[..ascii].to_vec(), bytes].concat();
        let mut options = ReadOptions::default();
        options.text.encoding = label.map(|(label, _)| label.to_owned());
        let whole = all_of(&file("a", &stored, &options), 1 << 16);
        prop_assert_eq!(&all_of(&file("a", &stored, &options), piece_bytes), &whole);
        prop_assert!(!whole.windows(3).any(|it| it == b"\xef\xbf\xbd"));
    }
}
